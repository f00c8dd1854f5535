//! The port of `tests/peers/shop/products.service.js`.

use std::{sync::Mutex, time::Duration};

use moleculer_v4::{
    Action, ByteStream, Content, Context,
    HttpMethod::{Get, Post},
    MoleculerError, Result, Service,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// Stands for a database.
static PRODUCTS: Mutex<Vec<Product>> = Mutex::new(Vec::new());

#[derive(Clone, Deserialize, Serialize)]
struct Product {
    #[serde(default)]
    id: usize,
    name: String,
    price: f64,
    tags: Vec<String>,
}

#[derive(Serialize)]
struct Offer {
    #[serde(flatten)]
    product: Product,
    stock: u32,
}

#[derive(Deserialize)]
struct Search {
    #[serde(default)]
    tag: Vec<String>,
    limit: usize,
}

#[derive(Deserialize, Serialize)]
struct Id {
    id: usize,
}

#[derive(Deserialize)]
struct Label {
    id: usize,
    #[serde(default)]
    price: bool,
}

#[derive(Serialize)]
struct Upload {
    file: Option<String>,
    bytes: u64,
}

pub(crate) fn service() -> Service {
    let list = Action::new("list", list).rest(Get, "/").cache().params(
        r#"{
            "tag": "string[]|convert|optional",
            "limit": "number|convert|integer|positive|max:100|default:10"
        }"#,
    );
    let get = Action::new("get", get)
        .rest(Get, "/:id")
        .cache_keys(["id"])
        .cache_ttl(Duration::from_secs(600))
        .params(r#"{ "id": "number|convert|integer|positive" }"#);
    let create = Action::new("create", create).rest(Post, "/").params(
        r#"{
            "name": "string|trim|min:3",
            "price": "number|positive",
            "tags": { "type": "array", "items": "string|lowercase", "unique": true, "default": [] },
            "$$strict": true
        }"#,
    );
    let photo = Action::new("photo", photo)
        .property("rest", json!({"method": "POST", "path": "/:id/photo", "type": "multipart"}))
        .property("tracing", json!({"tags": {"params": false}}));
    Service::new("products")
        .rest("/items")
        .started(load)
        .before("create", require_user)
        .action_with(list)
        .action_with(get)
        .action_with(Action::new("label", label).rest(Get, "/:id/label"))
        .action_with(create)
        .action_with(photo)
        .event("stock.changed", |ctx, (): ()| async move {
            ctx.cache().clean("products.get:**").await;
            Ok(())
        })
}

fn products() -> std::sync::MutexGuard<'static, Vec<Product>> {
    PRODUCTS.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
}

async fn load(_: Context) -> Result<()> {
    let product = |id, name: &str, price, tags: &[&str]| Product {
        id,
        name: name.into(),
        price,
        tags: tags.iter().map(ToString::to_string).collect(),
    };
    *products() = vec![
        product(1, "Kettle", 24.5, &["kitchen"]),
        product(2, "Lamp", 12.0, &["light", "sale"]),
    ];
    Ok(())
}

fn find(id: usize) -> Result<Product> {
    let found = products().iter().find(|product| product.id == id).cloned();
    found.ok_or_else(|| {
        let error = MoleculerError::client("No such product").with_code(404);
        error.with_type("NO_PRODUCT").with_data(json!({"id": id})).into()
    })
}

async fn require_user(ctx: Context, params: Content) -> Result<Content> {
    if ctx.meta().get("user").is_none() {
        Err(MoleculerError::client("Log in first").with_code(401).with_type("NO_USER"))?;
    }
    Ok(params)
}

async fn list(_: Context, search: Search) -> Result<Vec<Product>> {
    let has_tags = |product: &&Product| search.tag.iter().all(|tag| product.tags.contains(tag));
    Ok(products().iter().filter(has_tags).take(search.limit).cloned().collect())
}

async fn get(ctx: Context, params: Id) -> Result<Offer> {
    Ok(Offer { product: find(params.id)?, stock: ctx.call("stock.count", params).await? })
}

/// It has no schema. Its route is enough to make `"5"` a number and `"true"` a `bool`.
async fn label(ctx: Context, params: Label) -> Result<String> {
    let Product { name, price, .. } = find(params.id)?;
    ctx.set_http_content_type("text/plain")?;
    ctx.set_http_header("Cache-Control", "no-store")?;
    Ok(if params.price { format!("{name}: {price}") } else { name })
}

async fn create(ctx: Context, mut product: Product) -> Result<Product> {
    {
        let mut products = products();
        product.id = products.len() + 1;
        products.push(product.clone());
    }
    ctx.cache().clean("products.list:**").await;
    ctx.emit("product.created", &product).await?;
    ctx.set_http_status(201)?;
    ctx.set_http_location(&format!("/api/items/{}", product.id))?;
    Ok(product)
}

async fn photo(ctx: Context, params: Value) -> Result<Upload> {
    // moleculer-web 0.10 names the file in `meta`, and 0.11 in the params.
    let in_meta = ctx.meta().get("filename").and_then(|name| name.parse().ok());
    let file = in_meta.or_else(|| params["$filename"].as_str().map(Into::into));
    let mut upload: ByteStream = ctx.stream()?;
    Ok(Upload { file, bytes: tokio::io::copy(&mut upload, &mut tokio::io::sink()).await? })
}
