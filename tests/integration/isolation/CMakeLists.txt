flextx_suite(isolation)
