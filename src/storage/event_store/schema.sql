-- events.db, except for the table `traffic`, which is in traffic.rs. Times are microseconds since the Unix epoch.

-- `weight` counts the event and the repeats of it that were not stored.
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT, weight INTEGER, time INTEGER, reference_id TEXT, domain TEXT, domain_id INTEGER,
    rule_id INTEGER, rule_name TEXT, phase TEXT, action TEXT, enforced INTEGER, client_ip TEXT, country TEXT,
    method TEXT, host TEXT, path TEXT, status INTEGER, user_agent TEXT, tags TEXT, detections TEXT
) STRICT;
CREATE INDEX events_by_time ON events (time);
CREATE INDEX events_by_reference ON events (reference_id);
CREATE INDEX events_by_client ON events (client_ip);

-- The events that are not the last of their request.
CREATE TABLE superseded (id INTEGER PRIMARY KEY) STRICT;
CREATE TRIGGER add_superseded AFTER INSERT ON events BEGIN
    INSERT OR IGNORE INTO superseded
        SELECT id FROM events WHERE reference_id = new.reference_id AND id < new.id ORDER BY id DESC LIMIT 1;
END;
CREATE TRIGGER delete_superseded AFTER DELETE ON events BEGIN
    DELETE FROM superseded WHERE id = old.id;
END;

-- Counts requests by verdict, under the rule id 0, and matches by rule.
CREATE TABLE totals (
    minute INTEGER, domain_id INTEGER, rule_id INTEGER, action TEXT, rule_name TEXT, count INTEGER,
    PRIMARY KEY (minute, domain_id, rule_id, action)
) STRICT, WITHOUT ROWID;

CREATE TABLE floods (
    domain_id INTEGER, start_time INTEGER, end_time INTEGER, cause TEXT, PRIMARY KEY (start_time, domain_id)
) STRICT, WITHOUT ROWID;

-- The bytes that a migration has added to the events with these ids. They do not count towards `limits.events_size`,
-- or an upgrade would cost a full store its oldest events.
CREATE TABLE size_allowances (first_id INTEGER, last_id INTEGER, bytes INTEGER) STRICT;
