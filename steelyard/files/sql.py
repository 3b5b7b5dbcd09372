"""The one place where DuckDB is opened."""

import duckdb

Connection = duckdb.DuckDBPyConnection


def connect(sandboxed: bool = False) -> Connection:
    """An in-memory connection that never downloads or loads an extension.

    A sandboxed one, for users' expressions, can reach no file and change no setting.
    """
    connection = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "python_enable_replacements": False,
            "temp_directory": "",
        }
    )
    connection.execute("SET enable_progress_bar = false")
    if sandboxed:
        connection.execute("SET memory_limit = '4GB'")
        connection.execute("SET enable_external_access = false; SET lock_configuration = true")
    return connection


def quoted(name: str) -> str:
    """A column's name, as SQL."""
    return '"' + name.replace('"', '""') + '"'


def literal(text: object) -> str:
    """Text as SQL, for the few places that take no parameter."""
    return "'" + str(text).replace("'", "''") + "'"
