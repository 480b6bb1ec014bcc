//! The web server, on ports 80 and 8000 of every server address. Only 80 is inspected by default.
//!
//! `/file` is `file_content()`, PUT stores under `/uploads/`, a POST to `/posted` is stored as
//! `/uploads/posted`, `/private` is 401, and all else is 200.

use std::fs;
use std::io::Write;
use std::net::{IpAddr, SocketAddr, TcpStream};
use std::path::PathBuf;

use socket2::SockRef;

use super::http::{Response, head};
use super::{Lab, Process, run};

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
        self.nginx_with(
            "nginx",
            "listen 80; listen [::]:80; listen 8000;
            keepalive_requests 100000000;
            location = /private { return 401; }
            location = /posted { proxy_method PUT; proxy_pass http://127.0.0.1:8000/uploads/posted; }",
        )
    }

    pub(crate) fn assert_transfers_intact(&self, to: SocketAddr) {
        run(self.curl(to, "/file").args(["--fail", "--output"]).arg(self.path("copy")));
        assert!(fs::read(self.path("copy")).unwrap() == file_content(), "the download from {to} differs");
        run(self.curl(to, "/uploads/copy").args(["--fail", "--upload-file"]).arg(self.path("file")));
        assert!(fs::read(self.path("uploads/copy")).unwrap() == file_content(), "the upload to {to} differs");
        fs::remove_file(self.path("uploads/copy")).unwrap();
    }

    /// A download of `/file` whose head has been read. With its small window, most of the file stays at the server.
    #[track_caller]
    pub(crate) fn request_file(&self, from: IpAddr, to: SocketAddr) -> (TcpStream, Response) {
        let mut stream = self.connect(from, to);
        SockRef::from(&stream).set_recv_buffer_size(64 << 10).unwrap();
        stream.write_all(head("GET", "/file", "").as_bytes()).unwrap();
        let response = Response::read_head(&mut stream).expect("a response");
        assert_eq!(response.status, 200);
        (stream, response)
    }

    /// A process of its own, with `directives` in its `server` block.
    pub(crate) fn nginx_with(&self, name: &str, directives: &str) -> Nginx {
        if !self.path("file").exists() {
            self.write("file", file_content());
        }
        let [root, pid_file, access_log] =
            ["", &format!("{name}.pid"), &format!("{name}.access")].map(|file| self.path(file));
        let root = root.display();
        let config = format!(
            "daemon off; master_process off; user root root; pid {pid_file:?};
            events {{ worker_connections 900; }}
            http {{
                client_body_temp_path {root}tmp; fastcgi_temp_path {root}tmp; proxy_temp_path {root}tmp;
                scgi_temp_path {root}tmp; uwsgi_temp_path {root}tmp;
                log_format brief '$request_method $request_uri $status';
                access_log {access_log:?} brief;
                client_max_body_size 0;
                server {{
                    {directives}
                    root {root};
                    location / {{ return 200 'hello'; }}
                    location = /file {{ }}
                    location /uploads/ {{ dav_methods PUT; create_full_put_path on; }}
                }}
            }}"
        );
        let mut command = self.server.command("nginx");
        command.args(["-e", "stderr", "-c"]).arg(self.write(&format!("{name}.conf"), config));
        // The pid file is written once the sockets listen, and a killed nginx leaves its own behind.
        let _ = fs::remove_file(&pid_file);
        let mut process = Process::spawn(&mut command, self.path(&format!("{name}.log")));
        process.wait_until_ready(|_| pid_file.exists());
        Nginx { _process: process, access_log }
    }
}
