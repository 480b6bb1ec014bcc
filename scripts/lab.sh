# shellcheck shell=bash
# A lab of three network namespaces. Source it under the prefix from find_isolation, with a PID
# namespace as well: nothing then touches the machine's network or outlives the script.
#
#   client                 wall                    server
#   eth0 10.0.1.1 ──── outside  inside ──── eth0 10.0.0.1 (nginx)

lab_up() {
    # A private /run hides the namespaces' names from the machine, and holds the lab's files.
    mount -t tmpfs tmpfs /run
    lab=/run/lab
    mkdir -p "$lab/www"
    ip netns add wall
    ip netns exec wall sh -c 'echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6' 2>/dev/null || true
    lab_attach client outside 10.0.1.1/16
    lab_attach server inside 10.0.0.1/16
}

# lab_attach NAMESPACE WALL_INTERFACE ADDRESS
lab_attach() {
    ip netns add "$1"
    ip -n wall link add name "$2" type veth peer name eth0 netns "$1"
    ip -n wall link set dev "$2" up
    ip -n "$1" address add "$3" dev eth0
    ip -n "$1" link set dev eth0 up
    # veth leaves checksums and segmentation to a NIC that is not there.
    ip netns exec "$1" ethtool -K eth0 tx off tso off gso off gro off >/dev/null
}

# Serves $lab/www, on $lab_listen if that is set, in the namespace $lab_server or else in server.
lab_start_nginx() {
    local files=$lab/nginx${lab_server:+-$lab_server}
    cat >"$files.conf" <<END
daemon off;
master_process off;
user root root;
pid $files.pid;
events {}
http {
    access_log off;
    client_body_temp_path $lab/tmp;
    fastcgi_temp_path $lab/tmp;
    proxy_temp_path $lab/tmp;
    scgi_temp_path $lab/tmp;
    uwsgi_temp_path $lab/tmp;
    server { listen ${lab_listen:-80}; root $lab/www; }
}
END
    ip netns exec "${lab_server:-server}" nginx -e stderr -c "$files.conf" &>"$files.log" &
    lab_await $! "$files.log" test -s "$files.pid"
}

# lab_await PID LOG COMMAND...: waits for the command to succeed, or shows why it never will.
lab_await() {
    local pid=$1 log=$2 deadline=$((SECONDS + 30))
    shift 2
    until "$@" &>/dev/null; do
        if ! kill -0 "$pid" 2>/dev/null || ((SECONDS > deadline)); then
            echo "the lab did not start; $(basename "$log") says:" >&2
            cat "$log" >&2
            return 1
        fi
        sleep 0.05
    done
}
