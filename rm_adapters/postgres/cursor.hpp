#pragma once

#include <flextx/value.hpp>

#include "rm_adapters/postgres/connection.hpp"

namespace flextx::rm::postgres {

// Streams a query's rows through a cursor, about a megabyte at a time, and returns their count. `execute`
// runs a statement in the branch. Throws xa::Failure, and what the handler throws.
std::int64_t stream_rows(PGconn* connection, std::string_view query, const Parameters& parameters,
                         const std::function<Result(std::string_view, const Parameters&)>& execute,
                         const RowHandler& on_row);

}  // namespace flextx::rm::postgres
