-- A state file as format 3 wrote it. Every later release must open it, so never edit this.
PRAGMA application_id = 6275499;
PRAGMA user_version = 3;
BEGIN TRANSACTION;
CREATE TABLE chains (name TEXT PRIMARY KEY, deployment TEXT NOT NULL);
INSERT INTO "chains" VALUES('web','{"chain":{"name":"web","source":"A","destination":"C","bandwidth_mbps":50.0,"functions":[{"name":"dpi","type":"dpi","cpu":1.0,"memory_gb":0.0,"storage_gb":0.0,"license_price":0.0,"work_ms":null,"allowed_nodes":null,"config":{}},{"name":"ids","type":"ids","cpu":1.0,"memory_gb":0.0,"storage_gb":0.0,"license_price":0.0,"work_ms":null,"allowed_nodes":["C"],"config":{}}],"max_latency_ms":null,"symmetric":true,"match":{"protocol":null,"src":null,"dst":null,"src_port":null,"dst_port":null,"dscp":null},"priority":0,"together":[],"apart":[]},"decision":{"placement":{"nodes":["box","C"],"segments":[["A","D","box"],["box","D","C"],["C"]]},"added_objective":0.46186002641011126,"lower_bound":0.46186002641011126,"optimal":true},"instances":[{"id":"5bebdfdef2d6","node":"D","inside_port":21,"outside_port":22,"type":"dpi","config":{},"symmetric":false,"work_ms":0.0,"source_address":null,"program":null,"shared":true,"appliance":"box"},{"id":"8a67539f4978","node":"C","inside_port":10000,"outside_port":10001,"type":"ids","config":{"signature":[],"action":"count"},"symmetric":true,"work_ms":0.08,"source_address":null,"program":null,"shared":true,"appliance":null}],"tags":[1,1,1,1]}');
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "facts" VALUES('new','false');
INSERT INTO "facts" VALUES('drained','["B"]');
INSERT INTO "facts" VALUES('down_links','[]');
INSERT INTO "facts" VALUES('host_macs','{"h3": "02:00:00:00:00:77"}');
COMMIT;
