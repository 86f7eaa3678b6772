-- A database of format 1, as its release wrote it. Every later rtreg must read it unchanged.
CREATE TABLE runs (
    number INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    state TEXT NOT NULL,
    details TEXT NOT NULL
);
CREATE TABLE motion (
    cursor INTEGER PRIMARY KEY AUTOINCREMENT,
    run_id TEXT NOT NULL REFERENCES runs (id),
    volume INTEGER NOT NULL,
    record TEXT NOT NULL,
    UNIQUE (run_id, volume)
);
CREATE INDEX motion_by_run ON motion (run_id, cursor);
PRAGMA user_version = 1;
INSERT INTO "runs" VALUES(1,'20261218-185824-f04dfd','finished','{"started_at":"2026-12-18T18:58:24.649+00:00","name":"format 1","shape":[40,44,30],"dtype":"float32","affine":[[4.0,0.0,0.0,-78.0],[0.0,4.0,0.0,-86.0],[0.0,0.0,5.0,-72.5],[0.0,0.0,0.0,1.0]],"tr_s":2.0,"slice_times_s":null,"settings":{"method":"robust","interp":"heptic","clip":true,"threads":1},"rtreg_version":"0.1.0","reference_index":0,"centre_mm":[4.183728961298726,-1.1539210106890891,7.931430175506733]}');
INSERT INTO "motion" VALUES(1,'20261218-185824-f04dfd',0,'{"index": 0, "status": "ok", "matrix": [[1.0, 0.0, 0.0, 0.0], [0.0, 1.0, 0.0, 0.0], [0.0, 0.0, 1.0, 0.0], [0.0, 0.0, 0.0, 1.0]], "x_mm": 0.0, "y_mm": 0.0, "z_mm": 0.0, "rx_deg": 0.0, "ry_deg": 0.0, "rz_deg": 0.0, "fd_mm": 0.0, "quality": 1.0, "reason": null}');
INSERT INTO "motion" VALUES(2,'20261218-185824-f04dfd',1,'{"index": 1, "status": "ok", "matrix": [[0.9999999999999496, 2.093977773089899e-07, -2.3876294590042905e-07, 1.4999638490047544], [-2.0939781561479885e-07, 0.9999999999999654, -1.604344739800723e-07, 8.89210595462521e-07], [2.387629123057987e-07, 1.604345239765064e-07, 0.9999999999999586, -5.590302659685704e-06], [0.0, 0.0, 0.0, 1.0]], "x_mm": 1.4999617136444154, "y_mm": -1.259327898406326e-06, "z_mm": -4.776512445126002e-06, "rx_deg": 9.192221112044531e-06, "ry_deg": -1.3680107179374584e-05, "rz_deg": -1.199761107398701e-05, "fd_mm": 1.4999981792473538, "quality": 0.9999990055195129, "reason": null}');
INSERT INTO "motion" VALUES(3,'20261218-185824-f04dfd',2,'{"index": 2, "status": "failed", "matrix": null, "x_mm": null, "y_mm": null, "z_mm": null, "rx_deg": null, "ry_deg": null, "rz_deg": null, "fd_mm": null, "quality": null, "reason": "the volume is all zero"}');
