"""What every reader of a user's file shares: from bytes, to plain data, to checked values.

`decoding` gives text, `documents` reads YAML (`yaml_dialect`) and JSON, and `tables` reads CSV
(`headings`). `schema` and `units` check the values, and `errors` words what is wrong with them.
"""
