//! The state that the builders of calls and events share.

use std::{fmt, sync::Arc};

use mesh_core::{Error, Result};

use crate::{
    Content, Context, IntoContent,
    node::{Core, new_id},
    service::context::CallInfo,
    wire::Payload,
};

pub(super) struct MessageBuilder<'a> {
    pub(super) core: &'a Arc<Core>,
    pub(super) parent: Option<&'a Context>,
    /// The message's context. Nothing else holds it before sending, so setters can change it.
    pub(super) ctx: Context,
    /// The context's UUID as an integer.
    pub(super) numeric_id: u128,
    pub(super) content: Content,
    /// The first error in building the message, which is reported on sending.
    deferred_error: Option<Error>,
}

impl<'a> MessageBuilder<'a> {
    #[inline]
    pub(super) fn new(
        core: &'a Arc<Core>,
        parent: Option<&'a Context>,
        name: &str,
        content: impl IntoContent,
    ) -> Self {
        let content = if name.is_empty() {
            Err(Error::invalid("an action or an event needs a name"))
        } else {
            content.into_content(core.codec())
        };
        let (content, deferred_error) = match content {
            Ok(content) => (content, None),
            Err(error) => (Content::default(), Some(error)),
        };
        let (numeric_id, ctx) = new_context(core, parent, name);
        Self { core, parent, ctx, numeric_id, content, deferred_error }
    }

    pub(super) fn info(&mut self) -> &mut CallInfo {
        &mut Arc::get_mut(&mut self.ctx.0).expect("a builder's context is not shared").info
    }

    pub(super) fn change(&mut self, change: impl FnOnce(&mut Self) -> Result<()>) {
        if self.deferred_error.is_none() {
            self.deferred_error = change(self).err();
        }
    }

    /// Fails if building the message did.
    #[inline]
    pub(super) fn check(&mut self) -> Result<()> {
        self.deferred_error.take().map_or(Ok(()), Err)
    }
}

/// Creates the context of a new call or event, and returns it with its id as a number.
fn new_context(core: &Arc<Core>, parent: Option<&Context>, name: &str) -> (u128, Context) {
    let (numeric_id, id) = new_id();
    let inherited = parent.map(|ctx| &ctx.0.info);
    // A lifecycle hook's context is at level 0, and has no id to pass on.
    let parent_id = inherited.filter(|info| info.level > 0).map(|info| &info.id);
    let request_id = inherited.and_then(|info| info.request_id.as_ref()).or(parent_id);
    let info = CallInfo {
        request_id: Some(request_id.unwrap_or(&id).clone()),
        id,
        name: name.into(),
        sender: core.id.clone(),
        level: inherited.map_or(0, |info| info.level).saturating_add(1),
        parent_id: parent_id.cloned(),
        caller: inherited.and_then(|info| info.service.clone()),
        tracing: parent.and_then(Context::tracing),
        deadline: inherited.and_then(|info| info.deadline),
        ..CallInfo::default()
    };
    let meta = parent.map(Context::meta).unwrap_or_default();
    (numeric_id, Context::new(core, info, meta, Payload::UNDEFINED))
}

impl fmt::Debug for MessageBuilder<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.ctx.name().fmt(f)
    }
}

/// Defines the setters of a `Call` or `Emit`, which has a [`MessageBuilder`] in its field
/// `builder`.
macro_rules! message_setters {
    () => {
        /// Sets a member of `meta`, which travels down the whole chain of calls and back.
        pub fn meta(mut self, name: &str, value: impl serde::Serialize) -> Self {
            self.builder.change(|builder| builder.ctx.set_meta(name, value));
            self
        }

        /// Sets a header, which only the next handler sees, and only in protocol 5.
        pub fn header(mut self, name: &str, value: impl serde::Serialize) -> Self {
            self.builder.change(|builder| builder.ctx.set_request_header(name, value));
            self
        }

        /// Sets the id that the whole chain shares.
        pub fn request_id(mut self, id: &str) -> Self {
            self.builder.info().request_id = Some(id.into());
            self
        }

        /// Sets whether nodes with tracing enabled record this chain of calls.
        pub fn tracing(mut self, sampled: bool) -> Self {
            self.builder.info().tracing = Some(sampled);
            self
        }
    };
}
pub(super) use message_setters;
