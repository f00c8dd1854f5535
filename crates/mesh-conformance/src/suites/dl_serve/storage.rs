//! `PostgresSensorLogger` and `SQLTable`.

use anyhow::{Result, ensure};
use dripline::wire::{Kind, Message, SenderInfo};
use mesh_core::kit::Task;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::{
    Mesh, code, create_table, logger_file,
    postgres::{PASSWORD, Postgres},
    stop,
};
use crate::report::{Direction::Other, Group};

pub(super) async fn run(mesh: &Mesh, postgres: &mut Postgres, group: &Group) {
    let rule = "each alert is a row, and one that is refused costs only itself";
    group.case(Other, rule, rows(mesh, postgres)).await;
    let rule = "do_insert and do_select bind their values and quote their names";
    group.case(Other, rule, commands(mesh, postgres)).await;
    let rule = "a wrong password, table or column stops the start";
    group.case(Other, rule, mistakes(mesh, postgres)).await;
    let rule = "a connection that is lost during a commit neither loses nor doubles the row";
    group.case(Other, rule, lost_commit(mesh, postgres)).await;
    let rule = "while the database is away readings wait, and those that do not fit are counted";
    group.case(Other, rule, buffering(mesh, postgres)).await;
}

async fn reading(mesh: &Mesh, sensor: &str, raw: impl Into<Value>) -> Result<()> {
    Ok(mesh
        .client
        .alert(&format!("sensor_value.{sensor}"), json!({"value_raw": raw.into()}))
        .await?)
}

fn counts(
    received: u8,
    inserted: u8,
    buffered: u8,
    refused: u8,
    dropped: u8,
) -> impl Fn(&Value) -> bool {
    let expected = json!({
        "received": received, "inserted": inserted, "buffered": buffered,
        "refused": refused, "dropped": dropped,
    });
    move |counts| *counts == expected
}

async fn rows(mesh: &Mesh, postgres: &Postgres) -> Result<()> {
    postgres.sql(&create_table("rows")).await?;
    let logger = mesh.serve(&logger_file("rows", "*.rows", postgres.port)).await?;
    let payload = json!({"value_raw": "+1.50000E+00", "value_cal": 3, "unlisted": 1}).to_string();
    let mut alert =
        Message::new(Kind::Alert, "sensor_value.a-b.rows", SenderInfo::local("a"), payload);
    alert.timestamp = "2020-01-02T03:04:05.678901Z".into();
    mesh.client.send(alert).await?;
    for payload in [json!("text"), json!({"value_cal": 1}), json!({"value_raw": "OVLD"})] {
        mesh.client.alert("sensor_value.bad.rows", payload).await?;
    }
    let renamed = json!({"value_raw": 1e-7, "sensor_name": "x'); DROP TABLE rows; --"});
    mesh.client.alert("sensor_value.c.rows", renamed).await?;
    mesh.until("rows.counts", counts(5, 2, 0, 3, 0)).await?;
    let select = "SELECT sensor_name, timestamp = '2020-01-02 03:04:05.678901+00', value_raw, \
                  value_cal FROM rows ORDER BY id";
    assert_eq!(postgres.sql(select).await?, "a|t|1.5|3\nx'); DROP TABLE rows; --|f|1e-07|");
    let log = stop(logger).await?;
    ensure!(log.contains("double precision: \"OVLD\""), log);
    Ok(())
}

async fn commands(mesh: &Mesh, postgres: &Postgres) -> Result<()> {
    let odd = r#"CREATE SCHEMA "Lab 1"; CREATE TABLE "Lab 1"."run""s" (id serial, "select" text,
                 daq int, gains float8[], extra jsonb)"#;
    postgres.sql(&format!("{}; {odd}", create_table("commands"))).await?;
    let file = logger_file("commands", "none", postgres.port)
        + r#"  - {name: runs, module: SQLTable, schema: Lab 1, table_name: 'run"s',
     required_insert_names: [{column: select, payload_key: title}],
     optional_insert_names: [daq, gains, extra], default_insert_values: {daq: 1},
     return_col_names: [id, daq]}"#;
    let logger = mesh.serve(&file).await?;
    let insert = async |values: Value| mesh.client.cmd::<Value>("runs.do_insert", values).await;
    let select = async |query: Value| mesh.client.cmd::<Value>("runs.do_select", query).await;
    assert_eq!(insert(json!({"title": "it's", "unlisted": 0})).await?, json!({"id": 1, "daq": 1}));
    let full = json!({"title": "b", "daq": 2.0, "gains": [0.5, null], "extra": "text"});
    assert_eq!(insert(full).await?, json!({"id": 2, "daq": 2}));
    assert_eq!(code(insert(json!({"daq": 3})).await), Some(304));
    assert_eq!(code(insert(json!({"title": "c", "daq": "many"})).await), Some(304));

    let columns = json!(["id", "select", "daq", "gains", "extra"]);
    let second = json!([columns, [[2, "b", 2, [0.5, null], "text"]]]);
    assert_eq!(select(json!({"where_gt_dict": {"daq": 1.5}})).await?, second);
    let first = json!({
        "return_cols": ["id"], "where_eq_dict": {"select": "it's", "extra": null},
        "where_lt_dict": {"id": "2"},
    });
    assert_eq!(select(first).await?, json!([["id"], [[1]]]));
    let none = select(json!({"return_cols": ["id"], "where_eq_dict": {"select": "' OR ''='"}}));
    assert_eq!(none.await?, json!([["id"], []]));
    assert_eq!(
        code(select(json!({"return_cols": ["id\")::text, to_json(\"daq"]})).await),
        Some(304)
    );
    stop(logger).await.map(drop)
}

async fn mistakes(mesh: &Mesh, postgres: &Postgres) -> Result<()> {
    let file = logger_file("mistakes", "none", postgres.port);
    let refusal = mesh.refusal(&mut mesh.command(&file)?).await?;
    ensure!(refusal.contains("relation \"mistakes\" does not exist"), refusal);
    postgres.sql(&create_table("mistakes")).await?;
    let refusal = mesh.refusal(&mut mesh.command(&file.replace("value_raw", "raw"))?).await?;
    ensure!(refusal.contains("has no column \"raw\""), refusal);
    let wrong = format!("wrong-{PASSWORD}");
    let refusal =
        mesh.refusal(mesh.command(&file)?.env("POSTGRES_PASSWORD", wrong).arg("-vv")).await?;
    ensure!(refusal.contains("authentication failed") && !refusal.contains(PASSWORD), refusal);
    Ok(())
}

async fn lost_commit(mesh: &Mesh, postgres: &Postgres) -> Result<()> {
    postgres.sql(&create_table("commits")).await?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let (file, target) =
        (logger_file("commits", "commits", listener.local_addr()?.port()), postgres.port);
    let relay = Task::spawn(async move {
        for commit_arrives in [Some(true), Some(false), None] {
            if let Ok((client, _)) = listener.accept().await {
                // A failure here shows as a wrong count.
                let _ = relay_until_commit(client, target, commit_arrives).await;
            }
        }
    });
    let logger = mesh.serve(&file).await?;
    for n in 1..=2 {
        reading(mesh, "commits", n).await?;
        mesh.until("commits.counts", counts(n, n, 0, 0, 0)).await?;
    }
    // The second row's first try has used up an id.
    assert_eq!(postgres.sql("SELECT id, value_raw FROM commits ORDER BY id").await?, "1|1\n3|2");
    stop(logger).await?;
    relay.join().await;
    Ok(())
}

/// Ends the connection at the first `COMMIT`, which the server gets if it `arrives`. The client
/// never gets the answer. With `None` the connection is left alone.
async fn relay_until_commit(
    mut client: TcpStream,
    target: u16,
    arrives: Option<bool>,
) -> Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", target)).await?;
    let (mut up, mut down) = (vec![0; 8192], vec![0; 8192]);
    loop {
        tokio::select! {
            count = client.read(&mut up) => {
                let sent = &up[..count?];
                let is_cut = arrives.is_some() && sent.ends_with(b"COMMIT\0");
                if !is_cut || arrives == Some(true) {
                    server.write_all(sent).await?;
                }
                if is_cut || sent.is_empty() {
                    return Ok(());
                }
            }
            count = server.read(&mut down) => {
                let count = count?;
                ensure!(count > 0, "the server has hung up");
                client.write_all(&down[..count]).await?;
            }
        }
    }
}

async fn buffering(mesh: &Mesh, postgres: &mut Postgres) -> Result<()> {
    postgres.sql(&create_table("waiting")).await?;
    postgres.crash().await?;
    let file = logger_file("waiting", "waiting", postgres.port) + "max_buffered_rows: 4";
    let logger = mesh.serve(&file).await?;
    for raw in [json!(1), json!("OVLD"), json!(3), json!(4), json!(5), json!(6)] {
        reading(mesh, "waiting", raw).await?;
    }
    mesh.until("waiting.counts", counts(6, 0, 4, 0, 2)).await?;
    assert_eq!(code(mesh.client.cmd::<Value>("waiting_table.do_select", ()).await), Some(201));
    postgres.start().await?;
    mesh.until("waiting.counts", counts(6, 3, 0, 1, 2)).await?;
    assert_eq!(postgres.sql("SELECT value_raw FROM waiting ORDER BY id").await?, "1\n3\n4");

    postgres.crash().await?;
    reading(mesh, "waiting", 7).await?;
    mesh.until("waiting.counts", counts(7, 3, 1, 1, 2)).await?;
    let log = stop(logger).await?;
    ensure!(log.contains("received=7 inserted=3 refused=1 dropped=3"), log);
    postgres.start().await
}
