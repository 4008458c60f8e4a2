flextx_suite(api)
