flextx_suite(flex)
