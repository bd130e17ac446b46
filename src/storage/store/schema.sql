-- celwall.db. Times are microseconds since the Unix epoch, and `record` is the JSON of a `Record`.

-- A deleted record keeps its row, without `kind` and `record`.
CREATE TABLE ledger (name TEXT PRIMARY KEY, id INTEGER, stamp INTEGER NOT NULL, record TEXT, kind TEXT) STRICT;
CREATE INDEX ledger_by_id ON ledger (id);

CREATE TABLE expiring (
    kind TEXT, domain_id INTEGER, name TEXT, until INTEGER NOT NULL, keep_until INTEGER NOT NULL, record TEXT NOT NULL,
    PRIMARY KEY (kind, domain_id, name)
) STRICT, WITHOUT ROWID;

CREATE TABLE domains (id INTEGER PRIMARY KEY, first_seen INTEGER NOT NULL, cancelled_status INTEGER) STRICT;

-- It has at most one row.
CREATE TABLE domain_registry (id INTEGER PRIMARY KEY CHECK (id = 1), registry TEXT NOT NULL) STRICT;
