flextx_suite(adapters)
