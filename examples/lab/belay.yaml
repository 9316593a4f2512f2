# Writes rows to a database over several steps. Kill it during `slow`, and resume
# it: the database is back as it was after `second`, and the migration has run once.
version: 1
name: lab
sandboxes:
  lab: {compose: compose.yaml, service: app}
steps:
  - id: first
    run: redis-cli -h db rpush rows first > /dev/null

  - id: second
    in: lab:db
    run: redis-cli rpush rows second > /dev/null

  - id: slow
    run: |
      set -e
      redis-cli -h db rpush rows slow > /dev/null
      echo "wrote a row that is not committed yet"
      sleep 5

  - id: rows
    run: redis-cli -h db lrange rows 0 -1
