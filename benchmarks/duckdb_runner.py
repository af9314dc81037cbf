"""Times statements in DuckDB for pacflight-bench.

Each input line is a statement as a JSON string. Each output line is its seconds
as a JSON number, or its error as a JSON string.
"""

import json
import sys
import time

import duckdb


def main() -> None:
    database = duckdb.connect(config={"autoinstall_known_extensions": False})
    database.execute("SET enable_progress_bar = false")
    for line in sys.stdin:
        statement, started = json.loads(line), time.perf_counter()
        reply: float | str
        try:
            database.execute(statement).fetchall()
            reply = time.perf_counter() - started
        except duckdb.Error as error:
            reply = str(error)
        print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    main()
