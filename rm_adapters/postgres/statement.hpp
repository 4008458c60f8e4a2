#pragma once

#include <libpq-fe.h>

#include <flextx/value.hpp>

namespace flextx::rm::postgres {

// Runs one statement with its :name parameters bound. Throws xa::Failure.
Result execute(PGconn* connection, std::string_view sql, const Parameters& parameters);

}  // namespace flextx::rm::postgres
