//! Keys and certificates as openssl writes them. Each loads, or its error has a command that makes it load.
#![cfg(test)]

use std::fs;
use std::process::Command;

use ratewall_shared::config::Config;
use ratewall_shared::policy::{Certificate, Pem};
use ratewall_shared::tls;
use tempfile::TempDir;

/// Its name needs quotes in a shell.
struct Directory(TempDir);

impl Directory {
    /// With the key `k`, and the certificate `c` for it.
    fn with(algorithm: &str) -> Self {
        let directory = Self(TempDir::with_prefix("it's here ").unwrap());
        directory.run(&format!("openssl genpkey -algorithm {algorithm} -out k"));
        directory.certify("k");
        directory
    }

    fn certify(&self, key: &str) {
        self.run(&format!("openssl req -x509 -subj /CN=a -key {key} -out c"));
    }

    #[track_caller]
    fn run(&self, command: &str) {
        let output = Command::new("sh").args(["-c", command]).current_dir(self.0.path()).output().unwrap();
        assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
    }

    fn load(&self, certificate: &str, key: &str) -> Result<(), String> {
        let text = format!(
            "[[service]]\naddress = '192.0.2.1'\nport = 443\ntls = {{ certificate = '{certificate}', key = '{key}' }}"
        );
        let config = Config::parse(&text, &self.0.path().join("wall.toml")).map_err(|error| error.message)?;
        let source = &config.policy.services[0].certificates[0];
        tls::load(source)?;
        let key = Pem { origin: String::new(), text: tls::plain_key(source)? };
        tls::load(&Certificate { key, ..source.clone() }).map(drop)
    }

    /// Runs the command in the error, with `more` for what it would ask on the terminal.
    #[track_caller]
    fn follow_advice(&self, certificate: &str, key: &str, more: &str) {
        let error = self.load(certificate, key).unwrap_err();
        self.run(&format!("rm -f new.*; {} {more}", error.split('`').nth(1).unwrap_or_else(|| panic!("{error}"))));
    }
}

fn on_curve(name: &str) -> Directory {
    Directory::with(&format!("EC -pkeyopt ec_paramgen_curve:{name}"))
}

#[test]
fn an_elliptic_key_loads_in_every_form_and_only_with_its_certificate() {
    for curve in ["P-256", "P-384"] {
        let (directory, other) = (on_curve(curve), on_curve(curve));
        fs::copy(other.0.path().join("c"), directory.0.path().join("other")).unwrap();
        for options in [
            "",
            "-no_public",
            "-param_enc explicit",
            "-param_enc explicit -no_public",
            "-conv_form compressed",
            "-conv_form hybrid",
        ] {
            directory.run(&format!(
                "openssl ec -in k {options} -out sec1 && openssl pkcs8 -topk8 -nocrypt -in sec1 -out pkcs8 && \
                 sed 's/ PRIV/ EC PRIV/' pkcs8 > mislabelled && (openssl ec -in k -param_out; cat sec1 c) > all"
            ));
            for key in ["sec1", "pkcs8", "mislabelled", "all"] {
                assert_eq!(directory.load("c", key), Ok(()), "{curve} {options} {key}");
                assert!(directory.load("other", key).unwrap_err().contains("does not match"), "{options} {key}");
            }
        }
        directory.run("openssl ec -in k -param_enc explicit -out explicit");
        directory.certify("explicit");
        assert_eq!(directory.load("c", "explicit"), Ok(()));
    }
}

#[test]
fn other_kinds_load_and_must_match() {
    let (rsa, edwards, curve) = (Directory::with("RSA"), Directory::with("ED25519"), on_curve("P-256"));
    rsa.run("openssl rsa -in k -traditional -out pkcs1");
    assert_eq!([rsa.load("c", "k"), rsa.load("c", "pkcs1"), edwards.load("c", "k")], [Ok(()), Ok(()), Ok(())]);
    for (one, other) in [(&rsa, &edwards), (&rsa, &curve), (&curve, &rsa)] {
        fs::copy(other.0.path().join("k"), one.0.path().join("other")).unwrap();
        assert!(one.load("c", "other").unwrap_err().contains("does not match"));
    }
}

#[test]
fn the_printed_command_makes_a_file_that_loads() {
    let directory = on_curve("P-256");
    for (making, more) in [
        ("openssl pkey -in k -aes128 -passout pass:hush", "-passin pass:hush"),
        ("openssl ec -in k -aes128 -passout pass:hush", "-passin pass:hush"),
        ("openssl pkey -in k -outform DER", ""),
    ] {
        directory.run(&format!("{making} -out odd"));
        directory.follow_advice("c", "odd", more);
        assert_eq!(directory.load("c", "new.key"), Ok(()), "{making}");
    }
    for making in ["-outform DER", "-addtrust serverAuth"] {
        directory.run(&format!("openssl x509 -in c {making} -out odd"));
        directory.follow_advice("odd", "k", "");
        assert_eq!(directory.load("new.pem", "k"), Ok(()), "{making}");
    }
    directory.run("openssl pkcs12 -export -in c -inkey k -passout pass:hush -out odd");
    directory.follow_advice("odd", "odd", "-passin pass:hush");
    assert_eq!(directory.load("new.pem", "new.pem"), Ok(()));

    directory.run("openssl ec -in k -conv_form compressed -out short && openssl ec -in k -no_public -out bare");
    directory.certify("short");
    for key in ["short", "bare"] {
        directory.follow_advice("c", key, "");
        assert_eq!(directory.load("c", "new.key"), Ok(()), "{key}");
    }
}

#[test]
fn a_kind_that_cannot_be_used_gets_the_command_for_a_new_key() {
    for directory in [on_curve("P-521"), on_curve("secp256k1"), Directory::with("RSA -pkeyopt rsa_keygen_bits:1024")] {
        directory.follow_advice("c", "k", "-subj /CN=a");
        directory.certify("new.key");
        assert_eq!(directory.load("c", "new.key"), Ok(()));
    }
}
