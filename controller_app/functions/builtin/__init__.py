"""The built-in function types, whose `configs` are checked here.

They are nftables `rulesets`, but for `ids`, which is a program with its `ids_command` and
`ids_loop`.
"""
