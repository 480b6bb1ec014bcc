//! The `[api]` listener, on the loopback of ratewall's own namespace, and curl as its client.

use serde_json::Value;

use super::{Lab, Wall, run};

pub(crate) const PASSWORD: &str = "s3cret: pässword";
pub(crate) const API_KEY: &str = "second-key-0123456789";
pub(crate) const API: &str = "[api]\nlisten = '127.0.0.1:8443'\npassword_file = 'password'\napi_key_file = 'keys'\n";

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: u16,
    pub(crate) head: String,
    pub(crate) body: String,
}

impl Lab {
    /// Writes the files that `API` names.
    pub(crate) fn prepare_api(&self) {
        self.wall.ip("link set dev lo up");
        self.write("password", format!("{PASSWORD}\r\n"));
        self.write("keys", format!("first-key-0123456789\n\n{API_KEY}\n"));
    }

    pub(crate) fn start_api(&self, policy: &str) -> Wall {
        self.prepare_api();
        self.start(1, &format!("{policy}\n{API}"))
    }

    #[track_caller]
    pub(crate) fn ask(&self, target: &str, options: &[&str]) -> Answer {
        let mut curl = self.wall.command("curl");
        curl.args(["-q", "-sSik", "--globoff", "--noproxy", "*", "--max-time", "20"]).args(options);
        let output = run(curl.arg(format!("https://127.0.0.1:8443{target}")));
        let (head, body) = output.split_once("\r\n\r\n").unwrap();
        Answer { status: head[9..12].parse().unwrap(), head: head.to_lowercase(), body: body.to_owned() }
    }

    /// An XML command, with the password.
    #[track_caller]
    pub(crate) fn access(&self, command: &str) -> Answer {
        self.ask(&format!("/access/{command}"), &["--user", &format!("bal:{PASSWORD}")])
    }

    /// The body of an XML command that must succeed, without line breaks.
    #[track_caller]
    pub(crate) fn kemp(&self, command: &str) -> String {
        let answer = self.access(command);
        assert_eq!(answer.status, 200, "{command}: {}", answer.body);
        answer.body.replace('\n', "")
    }

    /// A JSON command that must succeed, with the key.
    #[track_caller]
    pub(crate) fn kemp_json(&self, mut command: Value) -> Value {
        command["apikey"] = API_KEY.into();
        let answer = self.ask("/accessv2", &["--data-binary", &command.to_string()]);
        assert!(answer.status == 200 && answer.body.ends_with("\"status\": \"ok\"}\n"), "{command}: {answer:?}");
        serde_json::from_str(&answer.body).unwrap()
    }
}
