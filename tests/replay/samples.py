"""One request in each known format: 203.0.113.7 asks for /api/items/?page=2 at 2026-03-01 12:00:05 UTC."""

# ruff: noqa: E501
SAMPLES = {
    "common": '203.0.113.7 - - [01/Mar/2026:12:00:05 +0000] "GET /api/items/?page=2 HTTP/1.1" 200 512',
    "combined": '203.0.113.7 - - [01/Mar/2026:12:00:05 +0000] "GET /api/items/?page=2 HTTP/1.1" 200 512 "-" "shop-app/2.1"',
    "vhost": 'api.example.com:443 203.0.113.7 - - [01/Mar/2026:12:00:05 +0000] "GET /api/items/?page=2 HTTP/1.1" 200 512 "-" "shop-app/2.1"',
    "main": '10.0.0.2 - - [01/Mar/2026:12:00:05 +0000] "GET /api/items/?page=2 HTTP/1.1" 200 512 "-" "shop-app/2.1" "203.0.113.7"',
    "ingress": '203.0.113.7 - - [01/Mar/2026:12:00:05 +0000] "GET /api/items/?page=2 HTTP/1.1" 200 512 "-" "shop-app/2.1" 140 0.012 [shop-api-8000] [] 10.42.0.9:8000 512 0.012 200 5f0c1d2e3a4b5c6d7e8f90a1b2c3d4e5',
    "gunicorn": '203.0.113.7 - - [01/Mar/2026:12:00:05 +0000] "GET /api/items/?page=2 HTTP/1.1" 200 512 "-" "shop-app/2.1"',
    "uwsgi": "[pid: 41|app: 0|req: 9/27] 203.0.113.7 () {34 vars in 480 bytes} [Sun Mar  1 12:00:05 2026] GET /api/items/?page=2 => generated 512 bytes in 12 msecs (HTTP/1.1 200) 4 headers in 130 bytes (1 switches on core 0)",
    "alb": 'https 2026-03-01T12:00:05.012000Z app/shop/0a1b2c3d4e5f6a7b 203.0.113.7:50412 10.0.1.9:8000 0.000 0.012 0.000 200 200 140 512 "GET https://api.example.com:443/api/items/?page=2 HTTP/1.1" "shop-app/2.1" TLS_AES_128_GCM_SHA256 TLSv1.3 arn:aws:elasticloadbalancing:eu-west-1:111122223333:targetgroup/shop/1b2c3d4e5f6a7b8c "Root=1-69a42a45-0a1b2c3d4e5f6a7b8c9d0e1f" "api.example.com" "session-reused" 0 2026-03-01T12:00:05.000000Z "forward" "-" "-" "10.0.1.9:8000" "200" "-" "-"',
    "cloudfront": "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method cs(Host) cs-uri-stem sc-status cs(Referer) cs(User-Agent) cs-uri-query cs(Cookie) x-edge-result-type x-edge-request-id x-host-header cs-protocol cs-bytes time-taken x-forwarded-for ssl-protocol ssl-cipher x-edge-response-result-type cs-protocol-version fle-status fle-encrypted-fields c-port time-to-first-byte x-edge-detailed-result-type sc-content-type sc-content-len sc-range-start sc-range-end\n2026-03-01\t12:00:05\tAMS1-C1\t512\t203.0.113.7\tGET\td0example.cloudfront.net\t/api/items/\t200\t-\tshop-app/2.1\tpage=2\t-\tMiss\tbWFkZS11cA==\tapi.example.com\thttps\t140\t0.012\t-\tTLSv1.3\tTLS_AES_128_GCM_SHA256\tMiss\tHTTP/1.1\t-\t-\t50412\t0.012\tMiss\tapplication/json\t230\t-\t-",
    "heroku": '2026-03-01T12:00:05.012000+00:00 heroku[router]: at=info method=GET path="/api/items/?page=2" host=api.example.com request_id=3c1f7a52-9d04-4b6e-8a11-5e2d7c90b4f3 fwd="203.0.113.7" dyno=web.1 connect=0ms service=12ms status=200 bytes=512 protocol=https',
    "caddy": '{"level":"info","ts":1772366405.012,"logger":"http.log.access.log0","msg":"handled request","request":{"remote_ip":"203.0.113.7","remote_port":"50412","client_ip":"203.0.113.7","proto":"HTTP/1.1","method":"GET","host":"api.example.com","uri":"/api/items/?page=2","headers":{"User-Agent":["shop-app/2.1"]}},"bytes_read":0,"user_id":"","duration":0.012,"size":512,"status":200,"resp_headers":{"Server":["Caddy"]}}',
    "traefik": '{"ClientAddr":"203.0.113.7:50412","ClientHost":"203.0.113.7","ClientPort":"50412","ClientUsername":"-","DownstreamContentSize":512,"DownstreamStatus":200,"Duration":12000000,"OriginStatus":200,"RequestHost":"api.example.com","RequestMethod":"GET","RequestPath":"/api/items/?page=2","RequestProtocol":"HTTP/1.1","RequestScheme":"https","RouterName":"shop@docker","StartLocal":"2026-03-01T12:00:05.000123456Z","StartUTC":"2026-03-01T12:00:05.000123456Z","entryPointName":"websecure","level":"info","msg":"","time":"2026-03-01T12:00:05Z"}',
    "google": '{"httpRequest":{"requestMethod":"GET","requestUrl":"https://api.example.com/api/items/?page=2","requestSize":"140","status":200,"responseSize":"512","userAgent":"shop-app/2.1","remoteIp":"203.0.113.7","latency":"0.012s"},"insertId":"made0up0id","logName":"projects/shop/logs/requests","resource":{"type":"http_load_balancer"},"severity":"INFO","timestamp":"2026-03-01T12:00:05.000123Z","receiveTimestamp":"2026-03-01T12:00:05.900456789Z"}',
    "cloudflare": '{"ClientIP":"203.0.113.7","ClientRequestHost":"api.example.com","ClientRequestMethod":"GET","ClientRequestURI":"/api/items/?page=2","EdgeEndTimestamp":1772366405012000000,"EdgeResponseBytes":512,"EdgeResponseStatus":200,"EdgeStartTimestamp":1772366405000000000,"RayID":"9a0b1c2d3e4f5a6b"}',
}

# Those that need --format, under their names in the manual.
DESCRIBED = {
    "granian": '[2026-03-01 12:00:05 +0000] 203.0.113.7 - "GET /api/items/ HTTP/1.1" 200 12.034',
    "HAProxy, `option httplog`": '203.0.113.7:50412 [01/Mar/2026:12:00:05.250] web~ shop/app1 0/0/1/11/12 200 512 - - ---- 3/3/0/0/0 0/0 {api.example.com|shop app} "GET /api/items/?page=2 HTTP/1.1"',
    "Envoy": '[2026-03-01T12:00:05.250Z] "GET /api/items/?page=2 HTTP/1.1" 200 - 0 512 12 11 "203.0.113.7" "shop-app/2.1" "3c1f7a52" "api.example.com" "10.0.1.9:8000"',
    "CloudFront's JSON": '{"date":"2026-03-01","time":"12:00:05","x-edge-location":"AMS1-C1","c-ip":"203.0.113.7","cs-method":"GET","cs-uri-stem":"/api/items/","sc-status":"200","time-taken":"0.012"}',
    "django-structlog's JSON": '{"code": 200, "request": "GET /api/items/?page=2", "event": "request_finished", "ip": "203.0.113.7", "user_id": null, "timestamp": "2026-03-01T12:00:05.250000Z", "level": "info"}',
}
