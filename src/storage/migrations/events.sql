-- events.db, from format 1 to format 2.

CREATE TEMP VIEW used AS SELECT (page_count - freelist_count) * page_size AS bytes
    FROM pragma_page_count, pragma_freelist_count, pragma_page_size;
CREATE TEMP TABLE used_before AS SELECT bytes FROM used;

-- 0.1 had neither table.
CREATE TABLE IF NOT EXISTS floods_v1 (
    domain_id INTEGER, start_time INTEGER, end_time INTEGER, cause TEXT, PRIMARY KEY (start_time, domain_id)
) STRICT, WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS traffic_v1 (
    minute INTEGER, domain_id INTEGER, ajax INTEGER, api INTEGER, static INTEGER, custom_allowed INTEGER,
    custom_blocked INTEGER, policy_allowed INTEGER, policy_blocked INTEGER, ddos_blocked INTEGER, monitored INTEGER,
    passed_to_origin INTEGER, origin_2xx INTEGER, origin_3xx INTEGER, origin_4xx INTEGER, origin_5xx INTEGER,
    origin_timeouts INTEGER, origin_micros INTEGER, bytes INTEGER, PRIMARY KEY (minute, domain_id)
) STRICT, WITHOUT ROWID;
ALTER TABLE floods_v1 RENAME TO floods;
ALTER TABLE traffic_v1 RENAME TO traffic;

UPDATE events SET detections = $DETECTIONS WHERE detections != $DETECTIONS;
CREATE INDEX events_by_client ON events (client_ip);

CREATE TABLE superseded (id INTEGER PRIMARY KEY) STRICT;
INSERT INTO superseded SELECT id FROM events INDEXED BY events_by_reference WHERE EXISTS (
    SELECT 1 FROM events AS later WHERE later.reference_id = events.reference_id AND later.id > events.id);
CREATE TRIGGER add_superseded AFTER INSERT ON events BEGIN
    INSERT OR IGNORE INTO superseded
        SELECT id FROM events WHERE reference_id = new.reference_id AND id < new.id ORDER BY id DESC LIMIT 1;
END;
CREATE TRIGGER delete_superseded AFTER DELETE ON events BEGIN
    DELETE FROM superseded WHERE id = old.id;
END;

CREATE TABLE size_allowances (first_id INTEGER, last_id INTEGER, bytes INTEGER) STRICT;
INSERT INTO size_allowances
    SELECT min(id), max(id), (SELECT bytes FROM used) - (SELECT bytes FROM used_before) FROM events;

DROP VIEW used;
DROP TABLE used_before;
PRAGMA user_version = 2;
