# The demo: seven chains on GEANT, with SNDlib's 22 nodes and 36 links.
# Each link's delay follows from its length.
version: 1

network:
  topology: sndlib/geant
  protection: link
  defaults:
    server:
      cpu: 24
      memory_gb: 8
      storage_gb: 750
      cpu_price: 7
      memory_price: 7
      storage_price: 0.07
      site_price: 1000
      idle_watts: 240
      peak_watts: 400
      virtualization_delay_ms: 0.1
    link: {bandwidth_mbps: 10000, price: 0.01}
  watt_price: 0.1

chains:
  - name: web
    source: pt1.pt
    destination: se1.se
    bandwidth_mbps: 200
    max_latency_ms: 40
    symmetric: true
    match: {protocol: tcp, dst_port: 443}
    functions:
      - {type: firewall, cpu: 4, memory_gb: 0.4}
      - {type: ids, cpu: 6, memory_gb: 0.4, config: {signature: /etc/passwd, action: drop}}
      - {type: monitor, cpu: 1}
      - {type: nat, cpu: 2, memory_gb: 0.2}

  - name: voice
    source: ie1.ie
    destination: gr1.gr
    bandwidth_mbps: 20
    max_latency_ms: 30
    symmetric: true
    match: {protocol: udp, dst_port: 5060, dscp: 46}
    functions: [firewall, rate-limiter, monitor, nat, monitor]

  - name: backup
    source: ny1.ny
    destination: hu1.hu
    bandwidth_mbps: [800, 800, 400, 400, 400, 400, 400]
    max_latency_ms: 60
    match: {protocol: tcp, dst_port: 873}
    functions:
      - {name: edge-fw, type: firewall, cpu: 4}
      - {type: ids, cpu: 8, memory_gb: 2}
      - {type: rate-limiter, cpu: 2, config: {rate_mbps: 400}}
      - {type: monitor, cpu: 2, storage_gb: 200}
      - {name: site-fw, type: firewall, cpu: 4}
      - {name: site-monitor, type: monitor, cpu: 1, allowed_nodes: [hu1.hu]}
    apart: [[edge-fw, site-fw]]

  - name: campus
    source: es1.es
    destination: pl1.pl
    bandwidth_mbps: 150
    symmetric: true
    functions:
      - {name: fw, type: firewall, cpu: 3, config: {deny: [{protocol: tcp, dst_port: 23}]}}
      - {type: ids, cpu: 5}
      - monitor
      - rate-limiter
      - {type: nat, cpu: 3}
      - firewall
      - monitor
    together: [[fw, nat]]

  - name: telescope
    source: il1.il
    destination: uk1.uk
    bandwidth_mbps: 1000
    max_latency_ms: 45
    match: {protocol: udp, dst_port: 4660-4670}
    functions:
      - {type: monitor, cpu: 4}
      - {type: firewall, cpu: 6}
      - {type: ids, cpu: 8}
      - {type: ids, cpu: 8}
      - {type: rate-limiter, cpu: 2}
      - {type: monitor, cpu: 4}
      - {type: firewall, cpu: 6}
      - {type: monitor, cpu: 2}

  - name: audit  # must be inspected in Frankfurt, so it doubles back
    source: hr1.hr
    destination: sk1.sk
    bandwidth_mbps: 50
    match: {protocol: icmp}
    functions:
      - firewall
      - monitor
      - {name: inspect, type: ids, cpu: 2, allowed_nodes: [de1.de]}
      - monitor
      - rate-limiter
      - firewall
      - ids
      - monitor
      - firewall

  - name: defence
    source: se1.se
    destination: it1.it
    bandwidth_mbps: 100
    max_latency_ms: 35
    symmetric: true
    match: {protocol: tcp, dst_port: 22}
    functions:
      - {type: rate-limiter, cpu: 2}
      - {name: outer-fw, type: firewall, cpu: 4}
      - {type: ids, cpu: 6}
      - {type: monitor, cpu: 2}
      - {type: nat, cpu: 3}
      - {name: inner-fw, type: firewall, cpu: 4}
      - {type: ids, cpu: 6}
      - {type: monitor, cpu: 2}
      - {type: rate-limiter, cpu: 2}
      - {type: monitor, cpu: 1}
    apart: [[outer-fw, inner-fw]]

objective: {alpha: 0.5}
