flextx_suite(outbox)

find_program(NATS_SERVER nats-server PATHS /usr/sbin REQUIRED)
target_compile_definitions(flextx_outbox_tests PRIVATE FLEXTX_NATS_SERVER="${NATS_SERVER}"
  FLEXTX_PRODUCER="$<TARGET_FILE:outbox_producer>" FLEXTX_CONSUMER="$<TARGET_FILE:outbox_consumer>")
add_dependencies(flextx_outbox_tests outbox_producer outbox_consumer)
