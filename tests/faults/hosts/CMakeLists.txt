flextx_suite(hosts)
