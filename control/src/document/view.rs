//! What `get` shows: the file's values, and the defaults of what it leaves out.

use ratewall_shared::config::schema::{self, Kind};
use ratewall_shared::policy::{Action, Policy};
use serde_json::{Map, Value};
use toml_edit::Item;

use super::place::{Place, Step};
use super::value::{to_json, value_to_json};

/// `Null` for a key that is neither set nor has a default.
pub(super) fn at(root: &Item, place: &Place, policy: &Policy) -> Value {
    let item = place.item(root);
    match place.kind {
        Kind::Entries(keys) => {
            let indexes = (0..).take_while(|index: &usize| item.is_some_and(|list| list.get(index).is_some()));
            indexes.map(|index| at(root, &place.clone().entry(index, keys), policy)).collect()
        }
        Kind::Table(keys) => {
            let values = keys.iter().map(|key| (key.name.to_owned(), at(root, &place.clone().key(key), policy)));
            let values: Map<_, _> = values.filter(|(_, value)| !value.is_null()).collect();
            if values.is_empty() { Value::Null } else { values.into() }
        }
        _ => {
            let fixed = || Some(value_to_json(&place.default?.parse().ok()?));
            item.map(to_json).or_else(fixed).or_else(|| derived(&place.steps, policy)).unwrap_or_default()
        }
    }
}

/// The defaults that follow from other keys.
fn derived(steps: &[Step], policy: &Policy) -> Option<Value> {
    let [Step::Key(list), Step::Entry(index), Step::Key(key)] = steps else { return None };
    let limit = || policy.rules.get(*index).map(|rule| &rule.limit);
    Some(match (list.as_str(), key.as_str()) {
        (_, "name") => schema::default_name(list, *index).into(),
        ("service", "http") => {
            let service = policy.services.get(*index)?;
            let tcp = service.protocol == ratewall_shared::policy::Protocol::Tcp;
            (tcp && policy.options.http_ports.contains(&service.port)).into()
        }
        ("rule", "burst") => limit()?.rate?.burst.into(),
        ("rule", "action") => limit()?.action.word().into(),
        ("rule", key) => match (key, &limit()?.action) {
            ("status", Action::Respond(response)) => response.status.into(),
            ("status", Action::Redirect(redirect)) => redirect.status.into(),
            ("keep_path", Action::Redirect(redirect)) => redirect.keep_path.into(),
            _ => return None,
        },
        _ => return None,
    })
}
