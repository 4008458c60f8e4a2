flextx_suite(crash)
