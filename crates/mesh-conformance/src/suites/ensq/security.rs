//! TLS and AUTH.

use anyhow::Result;
use ensq_rpc::Caller;
use mesh_core::{ErrorKind, kit::Task};
use serde_json::{Value, json};

use super::{
    caller, client, cluster::nsqd, echoing, expect_echo, failure, rules, script::fake_http_server,
};
use crate::{
    lab::{Authority, Kind, Lab, MAX_WAIT, Server, until},
    report::Group,
    standin::http,
};

pub(super) async fn run(group: &Group, lab: &Lab) -> Result<()> {
    let authority = Authority::new(lab).await?;
    rules! { group, Other, (lab, &authority);
        "TLS works with our authority and no other, and never falls back to clear text" => tls,
        "a client certificate is presented, and its lack is named" => client_certificate,
        "AUTH works inside TLS; a wrong or missing secret is named and not shown" => auth,
        "a topic without rights fails alone" => rights,
    }
    Ok(())
}

/// An nsqd that offers TLS, with these further flags.
async fn with_tls(lab: &Lab, authority: &Authority, more: &[&str]) -> Result<Server> {
    let cert = format!("--tls-cert={}", authority.path("server.pem"));
    let key = format!("--tls-key={}", authority.path("server.key"));
    nsqd(lab, &[&[&*cert, &key, "--https-address=127.0.0.1:0"], more].concat()).await
}

/// An nsqd with TLS and AUTH, and its auth server. The secret `good` has rights on the topics that
/// begin with `ok`.
pub(super) async fn guarded(lab: &Lab, authority: &Authority) -> Result<(Server, Task)> {
    let rights =
        json!([{"topic": "^ok.*", "channels": [".*"], "permissions": ["publish", "subscribe"]}]);
    let (site, address) =
        fake_http_server(move |path| match http::parameter(path, "secret").as_deref() {
            Some("good") => {
                (200, json!({"ttl": 3600, "identity": "demo", "authorizations": rights}))
            }
            _ => (403, json!({"message": "FORBIDDEN"})),
        })
        .await?;
    Ok((with_tls(lab, authority, &[&format!("--auth-http-address={address}")]).await?, site))
}

fn url(nsqd: &Server, login: &str, authority: &Authority) -> String {
    format!("nsqs://{login}127.0.0.1:{}?ca={}", nsqd.port(), authority.path("ca.pem"))
}

async fn tls(lab: &Lab, authority: &Authority) -> Result<()> {
    let nsqd = with_tls(lab, authority, &["--tls-required=tcp-https"]).await?;
    let good = url(&nsqd, "", authority);
    let (_endpoint, trusting) = (echoing(&good, "t").await?, caller(&good).await?);
    let large = "x".repeat(900_000);
    assert!(trusting.call::<_, String>("t", &large).await? == large);

    let plain = lab.shared(Kind::Nsq).await?;
    for (url, text) in [
        (url(&nsqd, "", &Authority::new(lab).await?), "certificate"),
        (good.replacen("127.0.0.1", "localhost", 1), "not valid for name"),
        (url(&plain, "", authority), "offers none"),
        (nsqd.url(), "TLS required"),
    ] {
        assert_eq!(failure(caller(&url).await, text).0, ErrorKind::Tls);
    }
    Ok(())
}

async fn client_certificate(lab: &Lab, authority: &Authority) -> Result<()> {
    let roots = format!("--tls-root-ca-file={}", authority.path("ca.pem"));
    let nsqd =
        with_tls(lab, authority, &[&roots, "--tls-client-auth-policy=require-verify"]).await?;
    let anonymous = url(&nsqd, "", authority);
    assert_eq!(failure(client(&anonymous).await, "TLS failed").0, ErrorKind::Tls);
    let known = format!("{anonymous}&{}", authority.identity());
    let _endpoint = echoing(&known, "t").await?;
    expect_echo(&caller(&known).await?, "t").await
}

async fn entitled(url: &str) -> Result<Caller> {
    Ok(Caller::builder(url).name("ok").timeout(MAX_WAIT).start().await?)
}

async fn auth(lab: &Lab, authority: &Authority) -> Result<()> {
    let (nsqd, _auth_server) = guarded(lab, authority).await?;
    let _endpoint = echoing(&url(&nsqd, "good@", authority), "ok1").await?;
    let by_option = url(&nsqd, "", authority) + "&auth_secret=good";
    expect_echo(&entitled(&by_option).await?, "ok1").await?;
    for (login, text) in [("", "requires AUTH"), ("user:hunter2@", "E_AUTH_FAILED")] {
        let outcome = client(&url(&nsqd, login, authority)).await;
        assert!(!format!("{outcome:?}").contains("hunter2"));
        assert_eq!(failure(outcome, text).0, ErrorKind::Login);
    }
    let holder = client(&by_option).await?;
    assert!(!format!("{holder:?}").contains("good"));
    let anybody = holder.admit("127.0.0.1", nsqd.second_port(), &"*".parse()?).await;
    assert_eq!(failure(anybody, "AUTH secret").0, ErrorKind::Denied);
    Ok(())
}

async fn rights(lab: &Lab, authority: &Authority) -> Result<()> {
    let (nsqd, _auth_server) = guarded(lab, authority).await?;
    let url = url(&nsqd, "good@", authority);
    assert_eq!(failure(echoing(&url, "no").await, "E_UNAUTHORIZED").0, ErrorKind::Denied);
    let (endpoint, caller) = (echoing(&url, "ok1").await?, entitled(&url).await?);
    let denied = caller.call::<_, Value>("no", &1).await;
    assert_eq!(failure(denied, "E_UNAUTHORIZED"), (ErrorKind::Denied, false));

    let request = ensq_rpc::wire::Request {
        id: [0; 16],
        encoding: 1,
        host: "127.0.0.1".into(),
        port: nsqd.port().into(),
        topic: "no".into(),
        body: "1".into(),
    };
    let topic = mesh_core::transport::nsq::Name::new("ok1")?;
    client(&url).await?.publish(&super::address(&nsqd), &topic, request.encode()?).await?;
    until("its response is refused", async || endpoint.stats().refused == 1).await?;
    expect_echo(&caller, "ok1").await
}
