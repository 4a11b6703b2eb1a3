# by RouterOS
/ip address
add address=203.0.113.1/24 interface=ether1
/ip firewall address-list
remove [find list=bad]
add address=192.0.2.0/24 comment="scanners; address=203.0.113.2" list=\
    bad
:do { add list=bad address=198.51.100.7 timeout=1d } on-error={}
add address=198.51.100.8 disabled=yes list=bad
add address=bad.example list=bad
add address=192.0.2.128/25 list=office
/ipv6 firewall address-list add list=bad address=2001:db8:1::/48
/ip firewall filter
add chain=input src-address-list=office
add action=drop chain=input src-address-list=bad
