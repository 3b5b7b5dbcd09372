-- What has happened in a store. Its log.jsonl holds the same rows, so each can restore the other.

CREATE TABLE format (version INTEGER NOT NULL);
CREATE TABLE runs (
    run VARCHAR, cycle VARCHAR, number INTEGER, survey VARCHAR, state VARCHAR, parent VARCHAR,
    reason VARCHAR, created_by VARCHAR, created_at VARCHAR, fingerprint VARCHAR,
    baseline VARCHAR, batch VARCHAR, reused VARCHAR[], stage_fingerprints VARCHAR[], warnings INTEGER,
    sha256 VARCHAR, previous VARCHAR, builds_on VARCHAR, rerun BOOLEAN, found_at VARCHAR
);
CREATE TABLE publications (
    sequence INTEGER, cycle VARCHAR, run VARCHAR, reason VARCHAR, created_by VARCHAR,
    created_at VARCHAR
);
CREATE TABLE withdrawals (run VARCHAR, reason VARCHAR, created_by VARCHAR, created_at VARCHAR);
CREATE TABLE prunings (run VARCHAR, created_by VARCHAR, created_at VARCHAR);
