"""The configuration keys, each with its default, type, allowed values and meaning.

Each section is a frozen dataclass, and `config/` turns what Hydra composes into these. The meanings are shown in error
messages and in docs/configuration.md.
"""
