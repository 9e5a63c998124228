"""The table reader and writer that every command uses. docs/tables.md describes the formats."""

from ._names import name_key, position
from ._reading import read_table
from ._table import Column, Table, TableError
from ._writing import check_writable, write_table

__all__ = ["Column", "Table", "TableError", "check_writable", "name_key", "position", "read_table", "write_table"]
