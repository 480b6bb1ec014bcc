//! The web server, on ports 80 and 8000 of every server address. Only 80 is inspected by default.
//!
//! `/file` is `file_content()`, PUT stores under `/uploads/`, a POST to `/posted` is stored as
//! `/uploads/posted`, `/private` is 401, and all else is 200.

use std::fs;
use std::path::PathBuf;

use super::{Lab, Process};

pub(crate) const FILE_LEN: usize = 2_000_000;

/// No stretch repeats, so a lost, doubled or swapped segment shows.
pub(crate) fn file_content() -> Vec<u8> {
    (0..FILE_LEN as u32 / 4).flat_map(u32::to_be_bytes).collect()
}

pub(crate) struct Nginx {
    _process: Process,
    access_log: PathBuf,
}

impl Nginx {
    /// "METHOD TARGET STATUS" for each request answered so far.
    pub(crate) fn served(&self) -> Vec<String> {
        fs::read_to_string(&self.access_log).unwrap().lines().map(str::to_owned).collect()
    }
}

impl Lab {
    pub(crate) fn nginx(&self) -> Nginx {
        self.write("file", file_content());
        let root = self.path("");
        let root = root.display();
        let config = format!(
            "daemon off; master_process off; user root root; pid {root}nginx.pid;
            events {{ worker_connections 900; }}
            http {{
                client_body_temp_path {root}tmp; fastcgi_temp_path {root}tmp; proxy_temp_path {root}tmp;
                scgi_temp_path {root}tmp; uwsgi_temp_path {root}tmp;
                log_format brief '$request_method $request_uri $status';
                access_log {root}access.log brief;
                keepalive_requests 100000000;
                client_max_body_size 0;
                server {{
                    listen 80; listen [::]:80; listen 8000;
                    root {root};
                    location / {{ return 200 'hello'; }}
                    location = /file {{ }}
                    location = /private {{ return 401; }}
                    location = /posted {{ proxy_method PUT; proxy_pass http://127.0.0.1:8000/uploads/posted; }}
                    location /uploads/ {{ dav_methods PUT; create_full_put_path on; }}
                }}
            }}"
        );
        let mut command = self.server.command("nginx");
        command.args(["-e", "stderr", "-c"]).arg(self.write("nginx.conf", config));
        let mut process = Process::spawn(&mut command, self.path("nginx.log"));
        // The pid file is written once the sockets listen.
        process.wait_until_ready(|_| self.path("nginx.pid").exists());
        Nginx { _process: process, access_log: self.path("access.log") }
    }
}
