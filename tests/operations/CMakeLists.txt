flextx_suite(operations)
