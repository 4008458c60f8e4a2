flextx_suite(values)
