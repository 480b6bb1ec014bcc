//! The commands on certificates, and a service's `SSLAcceleration` and `CertFile`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ratewall_shared::text;
use serde_json::{Value, json};

use super::reply::{Answer, Field, Fields, Outcome, fields};
use super::store::{ConfigStore, Values};
use super::{Call, Failure};
use crate::api::tls::self_signed;
use crate::controller::CertificateName;

/// Made for the first service that turns TLS on without a certificate.
const SELF_SIGNED: &str = "self-signed";

pub(super) fn list(store: &ConfigStore<'_>) -> Outcome {
    let listed = store.controller.certificate_names()?.into_iter().map(|name| {
        let (is_rsa, modulus) = store.controller.certificate_modulus(&name).unwrap_or_default();
        let modulus: String = modulus.iter().map(|byte| format!("{byte:02X}")).collect();
        fields! { "name" => name.as_str(), "type" => if is_rsa { "RSA" } else { "ECC" }, "modulus" => modulus }
    });
    Ok(Answer::Data(fields! { "cert" => Field::Repeated(listed.collect()) }))
}

pub(super) fn add(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    let name = CertificateName::new(call.required("cert")?)?;
    // Clients send one whether or not the file needs it. A file that does is refused below.
    call.text("password");
    let bytes = match call.filled("data") {
        Some(data) if data.contains("-----BEGIN") => data.into(),
        Some(data) => STANDARD
            .decode(data.replace(char::is_whitespace, ""))
            .map_err(|_| Failure::invalid("Invalid data: give the PEM file in base64"))?,
        None if call.body.is_empty() => return Err(Failure::missing("data, or the PEM file as the body of a POST")),
        None => call.body.clone(),
    };
    let pem = text::pem(&bytes).filter(|text| text.contains("-----BEGIN")).ok_or_else(|| {
        Failure::invalid(
            "The upload is not in PEM form; convert a PFX file with `openssl pkcs12 -in FILE -nodes -out new.pem`",
        )
    })?;
    if !pem.trim().contains('\n') {
        return Err(Failure::invalid("The upload has lost its line ends; with curl, send it by --data-binary"));
    }
    store.controller.add_certificate(&name, &pem, call.flag("replace")?.unwrap_or(false))?;
    Ok(Answer::Done)
}

pub(super) fn delete(store: &ConfigStore<'_>, call: &Call) -> Outcome {
    store.controller.remove_certificate(&CertificateName::new(call.required("cert")?)?)?;
    Ok(Answer::Done)
}

/// The change to the `tls` of a service, which has `table` now.
pub(super) fn settings(store: &ConfigStore<'_>, call: &Call, table: &Value) -> Result<Values, Failure> {
    let was_on = !table["tls"].is_null();
    let files: Vec<&str> =
        call.text("CertFile").unwrap_or_default().split([' ', ',']).filter(|name| !name.is_empty()).collect();
    // Clients send back what they were shown, which leaves out the config's own files.
    let is_as_shown = files.is_empty() || files == names(table).iter().map(CertificateName::as_str).collect::<Vec<_>>();
    let names = match call.flag("SSLAcceleration")?.unwrap_or(was_on) {
        false => {
            if !is_as_shown {
                call.pass_over("CertFile", "it needs SSLAcceleration=Y");
            }
            return Ok(was_on.then_some(("tls", Value::Null)).into_iter().collect());
        }
        true if was_on && is_as_shown => return Ok(Values::new()),
        true if files.is_empty() => vec![default_certificate(store, call)?],
        true => files.into_iter().map(CertificateName::new).collect::<Result<_, _>>()?,
    };
    let known = store.controller.certificate_names()?;
    if let Some(unknown) = names.iter().find(|name| !known.contains(name)) {
        return Err(Failure::invalid(format!("Unknown certificate {}; upload it with addcert", unknown.as_str())));
    }
    Ok(vec![("tls", names.iter().map(|name| json!({ "certificate": name.file() })).collect())])
}

fn default_certificate(store: &ConfigStore<'_>, call: &Call) -> Result<CertificateName, Failure> {
    let name = CertificateName::new(SELF_SIGNED)?;
    if !store.controller.certificate_names()?.contains(&name) {
        store.controller.add_certificate(&name, &self_signed(Vec::new()).map_err(Failure::invalid)?, false)?;
    }
    call.warn("The service has a self-signed certificate, which clients do not trust; use addcert, and set CertFile");
    Ok(name)
}

pub(super) fn describe(table: &Value) -> Fields {
    let mut all = fields! { "SSLAcceleration" => !table["tls"].is_null() };
    let names = names(table);
    if !names.is_empty() {
        all.extend(fields! { "CertFile" => names.iter().map(CertificateName::as_str).collect::<Vec<_>>().join(" ") });
    }
    all
}

/// Of those that the API keeps.
fn names(table: &Value) -> Vec<CertificateName> {
    let entries = table["tls"].as_array().map_or(std::slice::from_ref(&table["tls"]), Vec::as_slice);
    entries.iter().filter_map(|entry| CertificateName::of_file(entry["certificate"].as_str()?)).collect()
}
