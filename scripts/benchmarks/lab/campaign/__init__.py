"""A seeded campaign of faults on the ring.

`plan` draws episodes from the faults in `kinds`, and `episodes` carries them out. `subject` is the
lab meanwhile, with its chains and streams, and keeps a record, which `verdicts` judges.
"""
