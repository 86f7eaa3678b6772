-- A database of format 1, as its release wrote it. Every later rtreg must read it unchanged.
BEGIN TRANSACTION;
CREATE TABLE limits (name TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "limits" VALUES('jerk_mm','0.7');
CREATE TABLE marks (folder BLOB PRIMARY KEY, modified_ns INTEGER NOT NULL);
CREATE TABLE records (
    cursor INTEGER PRIMARY KEY AUTOINCREMENT,
    run_id TEXT NOT NULL REFERENCES runs (id),
    type TEXT NOT NULL,
    number INTEGER NOT NULL,
    record TEXT NOT NULL,
    UNIQUE (run_id, type, number)
);
INSERT INTO "records" VALUES(1,'20261218-213448-ad4b47','motion',0,'{"index": 0, "status": "ok", "matrix": [[1.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0], [0.0, 0.0, 1.0, 0.0], [0.0, 0.0, 0.0, 1.0]], "x_mm": 0.0, "y_mm": 0.0, "z_mm": 0.0, "rx_deg": 0.0, "ry_deg": 0.0, "rz_deg": 0.0, "fd_mm": 0.0, "quality": 1.0, "reason": null}');
INSERT INTO "records" VALUES(2,'20261218-213448-ad4b47','measures',0,'{"index": 0, "fd_jenkinson_mm": 0.0, "fd_filtered_mm": null, "enorm": 0.0, "distance_mm": 0.0, "max_displacement_mm": 0.0, "from_first_run_mm": null, "dvars": null, "global_signal": 447.91104273677297, "drift_percent": 0.0, "tsnr": null, "spoiled_slices": [], "response": null, "task_motion_r": null, "regions": null, "latency_ms": 5.218943999352632, "backlog": 0}');
INSERT INTO "records" VALUES(3,'20261218-213448-ad4b47','carpet',0,'{"index": 0, "column": "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"}');
INSERT INTO "records" VALUES(4,'20261218-213448-ad4b47','motion',1,'{"index": 1, "status": "ok", "matrix": [[0.9999999885996533, -0.00014318776545383505, -4.793700955433879e-05, 1.5076820558387345], [0.00014318771873856446, 0.9999999897481603, -9.779442367681282e-07, 0.00013081846595627237], [4.793714909254626e-05, 9.7108023457799e-07, 0.9999999988505432, 0.001324207962678363], [0.0, 0.0, 0.0, 1.0]], "x_mm": 1.507467261113785, "y_mm": 0.0007224825503271415, "z_mm": 0.0015237499612776872, "rx_deg": 5.5638799073829686e-05, "ry_deg": -0.002746596325944218, "rz_deg": 0.008204051999286604, "fd_mm": 1.5193182910623384, "quality": 0.9999861186801644, "reason": null}');
INSERT INTO "records" VALUES(6,'20261218-213448-ad4b47','measures',1,'{"index": 1, "fd_jenkinson_mm": 1.5081081560392218, "fd_filtered_mm": null, "enorm": 1.5074930316525967, "distance_mm": 1.5081081560392218, "max_displacement_mm": 1.5145858852316396, "from_first_run_mm": null, "dvars": 7.0034440455307205, "global_signal": 447.88154278368967, "drift_percent": -0.006586118730866897, "tsnr": null, "spoiled_slices": [], "response": null, "task_motion_r": null, "regions": null, "latency_ms": 10.930308999377303, "backlog": 1}');
INSERT INTO "records" VALUES(7,'20261218-213448-ad4b47','carpet',1,'{"index": 1, "column": "AP/+AQj7/QMAAAMA/gX+/gACAf/8/v4A//0D/QH/BQP4AQEB+/8ABP8BA/7+B/0ADP8M/voBAP0A/gD+AQH/B/0EAv4BAgEAAf7+Cvz+/AMCA/////8BAv4DAAABA//8/gYE//0A/QH/AwT/Av4BAP3/Af0AAAID"}');
INSERT INTO "records" VALUES(8,'20261218-213448-ad4b47','motion',2,'{"index": 2, "status": "failed", "matrix": null, "x_mm": null, "y_mm": null, "z_mm": null, "rx_deg": null, "ry_deg": null, "rz_deg": null, "fd_mm": null, "quality": null, "reason": "the volume is all zero"}');
INSERT INTO "records" VALUES(10,'20261218-213448-ad4b47','measures',2,'{"index": 2, "fd_jenkinson_mm": null, "fd_filtered_mm": null, "enorm": null, "distance_mm": null, "max_displacement_mm": null, "from_first_run_mm": null, "dvars": null, "global_signal": null, "drift_percent": null, "tsnr": null, "spoiled_slices": null, "response": null, "task_motion_r": null, "regions": null, "latency_ms": 14.417449001484783, "backlog": 0}');
INSERT INTO "records" VALUES(11,'20261218-213448-ad4b47','alert',0,'{"number":0,"kind":"jerk","level":"watch","index":1,"message":"The head jerked by 1.5 mm.","active":false,"acknowledged":false,"raised_at":"2026-12-18T21:34:48.976+00:00"}');
INSERT INTO "records" VALUES(12,'20261218-213448-ad4b47','alert',1,'{"number":1,"kind":"failed_fit","level":"act","index":2,"message":"Volume 2 was not measured: the volume is all zero.","active":false,"acknowledged":false,"raised_at":"2026-12-18T21:34:48.980+00:00"}');
CREATE TABLE runs (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    key TEXT UNIQUE,
    state TEXT NOT NULL,
    scanner TEXT NOT NULL,
    visit TEXT NOT NULL,
    details TEXT NOT NULL,
    tally TEXT NOT NULL DEFAULT '{}'
);
INSERT INTO "runs" VALUES(1,'20261218-213448-ad4b47','native 66266938dd2ddd1ea3e52cffe8166b0e','finished','Scanner 1','20261218-213448-ad4b47','{"started_at":"2026-12-18T21:34:48.960+00:00","ended_at":"2026-12-18T21:34:48.985+00:00","note":"kept","shape":[20,22,15],"affine":[[8.0,0.0,0.0,-78.0],[0.0,8.0,0.0,-86.0],[0.0,0.0,10.0,-72.5],[0.0,0.0,0.0,1.0]],"tr_s":2.0,"settings":{"method":"robust","interp":"heptic","clip":true,"threads":1,"fd_radius_mm":50.0,"breathing_bpm":null},"limits":{"usable_fd_mm":0.3,"fd_thresholds_mm":[0.2,0.3,0.4],"goal_minutes":12.5,"usable_percent":70.0,"usable_after_s":60.0,"jerk_mm":1.0,"sustained_mm":0.4,"sustained_s":20.0,"drift_mm":2.0,"signal_drop_percent":5.0,"task_motion_r":0.6,"stall_trs":3.0,"behind_trs":1.0},"has_design":false,"regions":[],"rtreg_version":"0.1.0","name":"format 1","dtype":"int16","slice_times_s":null,"planned_volumes":null,"plan":{"reference":null,"dummy_volumes":null,"design":null,"images":[]},"notices":{"reference":null,"design":null},"from_first_run":null,"reference_index":0,"centre_mm":[4.186193854566923,-1.1565266619289076,7.934317823201354],"steady_from":0,"images":"kept"}','{"volumes": 3, "unsteady": 0, "failed": 1, "spoiled": 0, "fd": {"0": 1, "151": 1}, "filtered_fd": {}, "total_fd_mm": 1.5193182910623384, "max_fd_mm": 1.5193182910623384, "max_distance_mm": 1.5081081560392218, "total_dvars": 7.0034440455307205, "dvars_count": 1, "tsnr": null, "drift_percent": -0.006586118730866897}');
INSERT INTO "runs" VALUES(2,'20261218-213449-ecddb6','native 72a750ab10760ad5aad11ab5158d197d','running','Scanner 1','20261218-213448-ad4b47','{"started_at": "2026-12-18T21:34:49.017+00:00", "ended_at": null, "note": "", "shape": [20, 22, 15], "affine": [[8.0, 0.0, 0.0, -78.0], [0.0, 8.0, 0.0, -86.0], [0.0, 0.0, 10.0, -72.5], [0.0, 0.0, 0.0, 1.0]], "tr_s": 2.0, "settings": {"method": "robust", "interp": "heptic", "clip": true, "threads": 1, "fd_radius_mm": 50.0, "breathing_bpm": null}, "limits": {"usable_fd_mm": 0.3, "fd_thresholds_mm": [0.2, 0.3, 0.4], "goal_minutes": 12.5, "usable_percent": 70.0, "usable_after_s": 60.0, "jerk_mm": 0.7, "sustained_mm": 0.4, "sustained_s": 20.0, "drift_mm": 2.0, "signal_drop_percent": 5.0, "task_motion_r": 0.6, "stall_trs": 3.0, "behind_trs": 1.0}, "has_design": false, "regions": [], "rtreg_version": "0.1.0", "name": "cut off", "dtype": "int16", "slice_times_s": null, "planned_volumes": null, "plan": {"reference": 9, "dummy_volumes": null, "design": null, "images": []}, "notices": {}, "from_first_run": null, "reference_index": null, "centre_mm": null, "steady_from": 0, "images": "kept"}','{}');
CREATE INDEX runs_by_state ON runs (state);
CREATE INDEX runs_by_scanner ON runs (scanner);
CREATE INDEX runs_by_visit ON runs (visit);
CREATE INDEX records_by_run ON records (run_id, cursor);
COMMIT;
PRAGMA user_version = 1;
