flextx_suite(steps)
