vcl 4.1;

# Varnish in front of accache's HTTP row tier. Set the two addresses below, then:
#
#     varnishd -a :6081 -f /path/to/accache.vcl

# web.listen
backend accache {
    .host = "127.0.0.1";
    .port = "8080";
}

# The addresses from which accache connects. Nobody else may purge.
acl accache_hosts {
    "127.0.0.1";
    "::1";
}

# A TLS terminator on this host, whose word on X-Forwarded-Proto counts.
acl terminators {
    "127.0.0.1";
    "::1";
}

sub vcl_recv {
    if (req.method == "PURGE") {
        # Varnish has added the client to X-Forwarded-For. A second entry means that a proxy on an
        # allowed host is passing on somebody else's request.
        if (client.ip !~ accache_hosts || req.http.X-Forwarded-For ~ ",") {
            return (synth(403, "Only accache may purge"));
        }
        if (req.url == "/db/*") {
            ban("obj.http.X-Accache-Row == yes");
            return (synth(200, "Banned"));
        }
        return (purge);
    }
    if (remote.ip !~ terminators) {
        unset req.http.X-Forwarded-Proto;
    }
    if (req.url ~ "^/db/[^/?]+/" || req.url == "/client.js") {
        if (req.method == "GET" || req.method == "HEAD") {
            # Rows are the same for everybody.
            unset req.http.Cookie;
            unset req.http.Authorization;
            # A revalidation goes to accache, and its answer takes the place of our copy.
            if (req.http.Cache-Control ~ "(?i)no-cache|max-age=0" || req.http.Pragma ~ "(?i)no-cache") {
                set req.hash_always_miss = true;
            }
            return (hash);
        }
    }
    return (pass);
}

# Without the host, since a purge does not come under the name that clients use.
sub vcl_hash {
    hash_data(req.url);
    return (lookup);
}

sub vcl_backend_response {
    # The sketch forgets a change once the TTL is over, so no copy may be served after that.
    set beresp.grace = 0s;
    set beresp.keep = 0s;
    if (bereq.url ~ "^/db/") {
        set beresp.http.X-Accache-Row = "yes";
    }
}

sub vcl_deliver {
    unset resp.http.X-Accache-Row;
}
