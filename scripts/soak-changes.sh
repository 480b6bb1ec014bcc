# shellcheck shell=bash
# The soak's random changes. They draw on $RANDOM only in this shell, so that a seed repeats them.
#
# What applies to all traffic is too generous to refuse any. Tight limits, blocks and services that come and go
# apply to the exposed clients alone.

exposed=10.0.1.16/29
# The entries that exist, by their path of names, and how many changes each kind has had.
declare -A entries made
kinds=(rule url_rule override service sub server block option)

change_at_random() {
    local kind
    for _ in 1 2 3; do
        pick kind "${kinds[@]}"
        made[$kind]=$((${made[$kind]:-0} + 1))
        "change_$kind"
    done
}

changes_made() {
    local kind
    for kind in "${kinds[@]}"; do echo "$kind ${made[$kind]:-0}"; done | paste -sd, | sed 's/,/, /g'
}

# pick VARIABLE CHOICE...
pick() { printf -v "$1" %s "${@:2 + RANDOM % ($# - 1):1}"; }

# vary PATH LIST NAME SETTINGS: adds an entry that is absent, and else changes, moves or removes it. LIST is the command
# with VERB in it; lists within a service have no order. LIST, NAME and SETTINGS are split into words.
vary() {
    local verb=add words path
    [[ -z ${entries[$1]:-} ]] || pick verb set set move remove remove
    case $verb/$2 in
    move/*\ VERB\ *) verb='set' words=$4 ;;
    add/*\ VERB\ * | set/*) words=$4 ;;
    add/*) words="$4 --position $((1 + RANDOM % 4))" ;;
    move/*) words=$((1 + RANDOM % 6)) ;;
    remove/*) words= ;;
    esac
    read -ra words <<<"${2/VERB/$verb} $3 $words"
    change "${words[@]}"
    entries[$1]=1
    [[ $verb == remove ]] || return 0
    for path in "${!entries[@]}"; do [[ $path/ != "$1"/* ]] || unset "entries[$path]"; done
}

change_rule() {
    local few=$((1 + RANDOM % 8)) many=$((10000 + RANDOM)) only="when.client=$exposed"
    local rules=(
        "key=\$ip:\$url rate=$many/s"
        "key=\$urlhost concurrent=$many"
        "count=connections key=\$ip concurrent=$many rate=$many/s"
        "count=bytes key=\$flow rate=${many}kbit/s"
        "count=packets rate=$many/s"
        "$only key=\$ip rate=$few/s status=503"
        "$only rate=$few/s max_delay=500ms"
        "$only key=\$uri rate=$few/s block_for=1s action=reset"
        "$only count=connections rate=$few/s action=reset"
        "$only count=bytes key=\$ip rate=${few}00kbit/s"
        "$only count=failures key=\$ip rate=$few/s"
        "$only rate=$few/s average.interval=1s"
    )
    local n=$((RANDOM % ${#rules[@]}))
    vary "rule/$n" 'rule VERB' "random_$n" "${rules[n]}"
}

change_url_rule() {
    local rules=("pattern=^/missing limit=$((1 + RANDOM % 4))" "pattern=^/ limit=$((10000 + RANDOM))"
        "match=user-agent pattern=curl limit=$((10000 + RANDOM))")
    local n=$((RANDOM % ${#rules[@]}))
    vary "url_rule/$n" 'rule VERB' "url_$n" "${rules[n]}"
}

change_override() {
    local network limit
    pick network 10.0.1.{16..20}/32 "$exposed"
    pick limit "bandwidth_kbps=$((200 + RANDOM % 1500))" "max_connections=$((1 + RANDOM % 4))" \
        {requests,connections}"_per_second=$((1 + RANDOM % 8))"
    vary "override/${network%/*}-${network#*/}" 'client VERB' "$network" "$limit"
}

# One that only meters what passes, a pool, and two that are proxied.
change_service() {
    local limit n=$((RANDOM % 4))
    local services=('address=10.0.0.1 port=80' 'address=10.0.0.110 port=80' 'address=10.0.0.111 port=80 proxy=true'
        "address=10.0.0.112 port=443 tls.certificate=${lab:?}/site.pem")
    pick_generous limit
    vary "service_$n" 'service VERB' "service_$n" "${services[n]} $limit"
    # Else most of them would never have a server.
    if ((n > 0)) && [[ -n ${entries[service_$n]:-} && -z ${entries[service_$n/10.0.0.2]:-} ]]; then
        vary "service_$n/10.0.0.2" "service server VERB service_$n" 10.0.0.2:80 weight=1000
    fi
}

pick_generous() {
    pick "$1" {bandwidth_kbps,max_connections,connections_per_second,requests_per_second}"=$((20000 + RANDOM))"
}

# Of the services that have servers.
pick_service() {
    local name names=(pool secure)
    for name in service_{1..3}; do [[ -z ${entries[$name]:-} ]] || names+=("$name"); done
    pick "$1" "${names[@]}"
}

change_sub() {
    local service name limit when=
    pick_service service
    pick name blue green
    pick_generous limit
    [[ $service/$name != secure/green ]] || when=when.path=^/routed
    vary "$service/$name" "service sub VERB $service" "$name" "weight=$((1 + RANDOM % 2000)) $limit $when"
}

change_server() {
    local service sub address enabled
    pick_service service
    pick sub blue green
    pick address 10.0.0.{2..4}
    pick enabled true true false
    [[ -n ${entries[$service/$sub]:-} ]] || sub=
    vary "$service${sub:+/$sub}/$address" "service server VERB $service" "$address:80${sub:+ --sub $sub}" \
        "weight=$((1 + RANDOM % 2000)) enabled=$enabled"
}

# The other node hears of these through Redis.
change_block() {
    local address
    pick address 10.0.1.{16..20}
    if [[ -n ${entries[block]:-} ]]; then
        change_on a unblock "${entries[block]}"
        unset 'entries[block]'
    else
        change_on a block "$address" --for 1day
        entries[block]=$address
    fi
}

change_option() {
    local setting
    # The first two lift limits, so a second value puts them back at once.
    pick setting options.dry_run=true=false options.http_ports=8080=80,8080 \
        options.bandwidth={shape,shape,police} options.error_response={close,429,503} options.overflow={pass,drop} \
        options.{top_clients,fail_on_rate_limit}={true,false} options.cleartext_http2={pass,refuse} \
        options.max_proxied_connections={1000,100000} client.ipv6_prefix={56,64} \
        global.{bandwidth_kbps,max_connections,requests_per_second}={0,100000} \
        service.{pool,secure}.schedule={round_robin,least_connections,persistent}
    local words value
    IFS='=' read -ra words <<<"$setting"
    for value in "${words[@]:1}"; do change set "${words[0]}" "$value"; done
}
