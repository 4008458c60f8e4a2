flextx_suite(scale)
