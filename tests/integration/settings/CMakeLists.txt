flextx_suite(settings)
