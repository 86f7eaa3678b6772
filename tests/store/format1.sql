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
INSERT INTO "records" VALUES(1,'20261218-200143-e2a514','motion',0,'{"index": 0, "status": "ok", "matrix": [[1.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0], [0.0, 0.0, 1.0, 0.0], [0.0, 0.0, 0.0, 1.0]], "x_mm": 0.0, "y_mm": 0.0, "z_mm": 0.0, "rx_deg": 0.0, "ry_deg": 0.0, "rz_deg": 0.0, "fd_mm": 0.0, "quality": 1.0, "reason": null}');
INSERT INTO "records" VALUES(2,'20261218-200143-e2a514','measures',0,'{"index": 0, "fd_jenkinson_mm": 0.0, "fd_filtered_mm": null, "enorm": 0.0, "distance_mm": 0.0, "max_displacement_mm": 0.0, "from_first_run_mm": null, "dvars": null, "global_signal": 438.2014952363937, "drift_percent": 0.0, "tsnr": null, "spoiled_slices": [], "response": null, "task_motion_r": null, "regions": null, "latency_ms": 14.363417999902595, "backlog": 1}');
INSERT INTO "records" VALUES(3,'20261218-200143-e2a514','carpet',0,'{"index": 0, "column": "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"}');
INSERT INTO "records" VALUES(4,'20261218-200143-e2a514','motion',1,'{"index": 1, "status": "ok", "matrix": [[0.9999999999999496, 2.093977773089899e-07, -2.3876294590042905e-07, 1.4999638490047544], [-2.0939781561479885e-07, 0.9999999999999654, -1.604344739800723e-07, 8.89210595462521e-07], [2.387629123057987e-07, 1.604345239765064e-07, 0.9999999999999586, -5.590302659685704e-06], [0.0, 0.0, 0.0, 1.0]], "x_mm": 1.4999617136444154, "y_mm": -1.259327898406326e-06, "z_mm": -4.776512445126002e-06, "rx_deg": 9.192221112044531e-06, "ry_deg": -1.3680107179374584e-05, "rz_deg": -1.199761107398701e-05, "fd_mm": 1.4999981792473538, "quality": 0.9999990055195129, "reason": null}');
INSERT INTO "records" VALUES(6,'20261218-200143-e2a514','measures',1,'{"index": 1, "fd_jenkinson_mm": 1.499963849123465, "fd_filtered_mm": null, "enorm": 1.4999617137910812, "distance_mm": 1.499963849123465, "max_displacement_mm": 1.4999844663610435, "from_first_run_mm": null, "dvars": 0.17883288135121073, "global_signal": 438.2015244859648, "drift_percent": 6.674913577420227e-06, "tsnr": null, "spoiled_slices": [], "response": null, "task_motion_r": null, "regions": null, "latency_ms": 24.503246000222134, "backlog": 1}');
INSERT INTO "records" VALUES(7,'20261218-200143-e2a514','carpet',1,'{"index": 1, "column": "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"}');
INSERT INTO "records" VALUES(8,'20261218-200143-e2a514','motion',2,'{"index": 2, "status": "failed", "matrix": null, "x_mm": null, "y_mm": null, "z_mm": null, "rx_deg": null, "ry_deg": null, "rz_deg": null, "fd_mm": null, "quality": null, "reason": "the volume is all zero"}');
INSERT INTO "records" VALUES(10,'20261218-200143-e2a514','measures',2,'{"index": 2, "fd_jenkinson_mm": null, "fd_filtered_mm": null, "enorm": null, "distance_mm": null, "max_displacement_mm": null, "from_first_run_mm": null, "dvars": null, "global_signal": null, "drift_percent": null, "tsnr": null, "spoiled_slices": null, "response": null, "task_motion_r": null, "regions": null, "latency_ms": 27.530635999937658, "backlog": 0}');
INSERT INTO "records" VALUES(11,'20261218-200143-e2a514','alert',0,'{"number":0,"kind":"jerk","level":"watch","index":1,"message":"The head jerked by 1.5 mm.","active":false,"acknowledged":false,"raised_at":"2026-12-18T20:01:44.076+00:00"}');
INSERT INTO "records" VALUES(12,'20261218-200143-e2a514','alert',1,'{"number":1,"kind":"failed_fit","level":"act","index":2,"message":"Volume 2 was not measured: the volume is all zero.","active":false,"acknowledged":false,"raised_at":"2026-12-18T20:01:44.081+00:00"}');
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
INSERT INTO "runs" VALUES(1,'20261218-200143-e2a514','native f112f22c57174f54b1af14b267414348','finished','Scanner 1','20261218-200143-e2a514','{"started_at":"2026-12-18T20:01:43.649+00:00","ended_at":"2026-12-18T20:01:44.088+00:00","note":"kept","shape":[40,44,30],"affine":[[4.0,0.0,0.0,-78.0],[0.0,4.0,0.0,-86.0],[0.0,0.0,5.0,-72.5],[0.0,0.0,0.0,1.0]],"tr_s":2.0,"settings":{"method":"robust","interp":"heptic","clip":true,"threads":1,"fd_radius_mm":50.0,"breathing_bpm":null},"limits":{"usable_fd_mm":0.3,"fd_thresholds_mm":[0.2,0.3,0.4],"goal_minutes":12.5,"usable_percent":70.0,"usable_after_s":60.0,"jerk_mm":1.0,"sustained_mm":0.4,"sustained_s":20.0,"drift_mm":2.0,"signal_drop_percent":5.0,"task_motion_r":0.6,"stall_trs":3.0,"behind_trs":1.0},"has_design":false,"regions":[],"rtreg_version":"0.1.0","name":"format 1","dtype":"float32","slice_times_s":null,"planned_volumes":null,"plan":{"reference":null,"dummy_volumes":null,"design":null,"images":[]},"notices":{"reference":null,"design":null,"visit":null},"from_first_run":null,"reference_index":0,"centre_mm":[4.183728961298726,-1.1539210106890891,7.931430175506733],"steady_from":0,"images":"kept"}','{"volumes": 3, "unsteady": 0, "failed": 1, "spoiled": 0, "fd": {"0": 1, "149": 1}, "filtered_fd": {}, "total_fd_mm": 1.4999981792473538, "max_fd_mm": 1.4999981792473538, "max_distance_mm": 1.499963849123465, "total_dvars": 0.17883288135121073, "dvars_count": 1, "tsnr": null, "drift_percent": 6.674913577420227e-06}');
CREATE INDEX runs_by_state ON runs (state);
CREATE INDEX runs_by_scanner ON runs (scanner);
CREATE INDEX runs_by_visit ON runs (visit);
CREATE INDEX records_by_run ON records (run_id, cursor);
COMMIT;
PRAGMA user_version = 1;
