//! The `[[url_rule]]`, `[[rule]]` and `[[limiter]]` tables.

use std::collections::HashSet;

use super::cluster::scope;
use super::node::{Fault, Node, Section, Warnings};
use super::{Context, action, conditions, meter, pattern, schema};
use crate::policy::{
    Action, Conditions, Count, Field, KeyPart, KeyTemplate, Limit, Protocol, QuotaKind, Rate, Rule, UrlRule,
};

/// The keys of a rule that still mean something once a script decides.
const BESIDE_SCRIPT: &[&str] = &["scope", "name", "when", "unless", "count", "script", "action", "dry_run"];

/// A variable of three bytes takes ten times that once it is read.
const MAX_KEY: usize = 1_024;

/// The three lists whose entries share one set of names.
pub(super) struct Rules {
    pub(super) url_rules: Vec<UrlRule>,
    pub(super) rules: Vec<Rule>,
    pub(super) limiters: Vec<Limit>,
}

pub(super) fn read_all(
    url_tables: &[Section<'_>],
    tables: &[Section<'_>],
    limiter_tables: &[Section<'_>],
    context: &Context<'_>,
    warnings: &mut Warnings,
) -> Result<Rules, Fault> {
    let mut names = HashSet::new();
    let mut claim = |table: &Section<'_>, name: String| {
        let last = name.rsplit_once('.').map(|(_, last)| last);
        if name == "client.block" || QuotaKind::ALL.iter().any(|kind| last == Some(kind.key())) {
            return Err(table.fault_at("name", "names of this form belong to the built-in limits; choose another"));
        }
        if !names.insert(name.clone()) {
            return Err(table.fault_at("name", "another rule, URL rule or limiter has this name; choose a new one"));
        }
        Ok(name)
    };
    let (mut url_rules, mut rules, mut limiters) = (Vec::new(), Vec::new(), Vec::new());
    for (index, table) in url_tables.iter().enumerate() {
        url_rules.push(url_rule(table, claim(table, table.name("url_rule", index, warnings)?)?, context, warnings)?);
    }
    for (index, table) in tables.iter().enumerate() {
        let name = claim(table, table.name("rule", index, warnings)?)?;
        rules.push(rule(table, name, context, warnings)?);
    }
    let has_script = rules.iter().any(|rule| rule.script.is_some());
    for (index, table) in limiter_tables.iter().enumerate() {
        table.require("name", "\"api\"")?;
        table.require("rate", "\"10/s\"")?;
        let name = claim(table, table.name("limiter", index, warnings)?)?;
        let limit = Limit::new(name, Count::Requests, context.options.error_response.action());
        limiters.push(Limit { rate: meter::rate(table, Count::Requests, warnings)?, reach: scope(table)?, ..limit });
        if !has_script {
            let message = "only scripts spend from a limiter, and no rule has one; add a `script`, or write a [[rule]]";
            warnings.add("idle limiter", table.fault(message));
        }
    }
    Ok(Rules { url_rules, rules, limiters })
}

fn url_rule(
    table: &Section<'_>,
    name: String,
    context: &Context<'_>,
    warnings: &mut Warnings,
) -> Result<UrlRule, Fault> {
    if name.starts_with(|c: char| c.is_ascii_digit()) || name.contains(|c: char| !c.is_ascii_alphanumeric() && c != '_')
    {
        let cure = "not a name for a URL rule; use letters, digits and underscores, and do not start with a digit";
        return Err(table.fault_at("name", cure));
    }
    let fields =
        [("url", &Field::Url), ("host", &Field::Host), ("user-agent", &Field::UserAgent), ("method", &Field::Method)];
    let field = table.read("match", |node| node.choice(&fields))?.unwrap_or(&Field::Url).clone();
    let negate = table.read("negate", Node::flag)?.unwrap_or(false);
    let mut reader = pattern::Reader { field: &field, exempts: negate, totals: context.files.totals, warnings };
    let pattern = reader.of_url_rule(&table.require("pattern", "'^/login$'")?)?;
    let limit = table.read("limit", |node| node.number(0..=Rate::MAX_PER_SECOND))?.unwrap_or(0);
    if !table.has("limit") {
        let message = "it has no `limit`, so it is off; give it one in requests a second, or 0 if that is meant";
        warnings.add("no limit", table.fault(message));
    }
    Ok(UrlRule { name, field, negate, pattern, limit, reach: scope(table)? })
}

fn rule(table: &Section<'_>, name: String, context: &Context<'_>, warnings: &mut Warnings) -> Result<Rule, Fault> {
    let counts = Count::ALL.map(|count| (count.word(), count));
    let count = table.read("count", |node| node.choice(&counts))?.unwrap_or(Count::Requests);
    let mut conditions =
        |key| table.read(key, |node| conditions::read(node, count, key == "unless", context, warnings));
    let (when, unless) = (conditions("when")?.unwrap_or_default(), conditions("unless")?);
    if unless == Some(Conditions::default()) {
        return Err(table.fault_at("unless", "with no condition it would always skip the rule; fill or remove it"));
    }
    let (mut limit, key) = if table.has("script") {
        (scripted(table, name, count, context)?, None)
    } else {
        let mut key = table.read("key", |node| key(node, count, context))?;
        let limit = meter::read(table, name, count, key.as_ref(), warnings)?;
        if let Some(advice) = key.as_ref().and_then(KeyTemplate::subscript_advice) {
            warnings.add("ignored subscript", table.fault_at("key", advice));
        }
        if let Some(advice) = key.as_ref().and_then(fixed_key_advice) {
            warnings.add("fixed key", table.fault_at("key", advice));
            key = None;
        }
        (action::read(table, limit, key.is_some(), context)?, key)
    };
    limit.reach = scope(table)?;
    if table.read("dry_run", Node::flag)? == Some(true) {
        limit.only_report();
    }
    let script = table.read("script", |node| context.files.script(node))?;
    let rule = Rule { limit, when, unless, key, script };
    if rule.needs_server_name() && rule.when.protocol.is_some_and(|protocol| protocol != Protocol::Tcp) {
        return Err(table.fault_at("when", "a server name is only read on TCP; remove `protocol`, or `sni` and $sni"));
    }
    Ok(rule)
}

fn scripted(table: &Section<'_>, name: String, count: Count, context: &Context<'_>) -> Result<Limit, Fault> {
    if count != Count::Requests {
        return Err(table.fault_at("count", "a script is run for requests; remove this, or remove `script`"));
    }
    if let Some(node) =
        schema::RULE.iter().filter(|key| !BESIDE_SCRIPT.contains(&key.name)).find_map(|key| table.get(key.name))
    {
        return Err(node.fault(
            "the script chooses the key and the action, and spends from a [[limiter]]; remove this, or remove `script`",
        ));
    }
    let report = |node: &Node<'_>| {
        let fault = |_| node.fault("the script chooses the action; remove this, or write \"report\" to try it out");
        node.choice(&[("report", ())]).map(|()| Action::Report).map_err(fault)
    };
    Ok(Limit::new(name, count, table.read("action", report)?.unwrap_or(context.options.error_response.action())))
}

fn key(node: &Node<'_>, count: Count, context: &Context<'_>) -> Result<KeyTemplate, Fault> {
    if node.text()?.len() > MAX_KEY {
        return Err(node.fault(format!("too long; keep it within {MAX_KEY} bytes")));
    }
    let key: KeyTemplate = node.text()?.parse().map_err(|error| node.fault(error))?;
    if key.needs_request() && !count.is_of_requests() {
        let count = count.word();
        return Err(node.fault(format!(
            "a variable here needs a request, and the rule counts {count}; use $ip, $service, $port, $vlan, $country, $sni or $flow"
        )));
    }
    if key.parts().contains(&KeyPart::Sni) && count.is_of_requests() {
        return Err(node.fault(
            "$sni is for rules on connections, packets or bytes; use $urlhost, or set count = \"connections\"",
        ));
    }
    if key.parts().contains(&KeyPart::Country) {
        context.countries_for(node)?;
    }
    Ok(key)
}

/// What to say of a key that has no variable, and so is as good as none.
fn fixed_key_advice(key: &KeyTemplate) -> Option<String> {
    const SHARED: &str = "so all that match share one bucket";
    match key.parts() {
        [] => Some(format!("it is empty, {SHARED}; remove it, or write $ip, which a shell needs quoted: 'key=$ip'")),
        [KeyPart::Text(text)] => Some(match KeyTemplate::meant_by(text) {
            Some(meant) => format!("it has no variable, {SHARED}; did you mean \"{meant}\"?"),
            None => format!("it has no variable, {SHARED}; remove it, or add one such as $ip, in a shell within '…'"),
        }),
        _ => None,
    }
}
