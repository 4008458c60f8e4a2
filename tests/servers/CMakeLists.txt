flextx_suite(servers)
