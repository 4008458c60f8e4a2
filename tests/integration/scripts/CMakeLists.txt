flextx_suite(scripts)
