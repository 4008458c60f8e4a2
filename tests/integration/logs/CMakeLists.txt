flextx_suite(logs)
