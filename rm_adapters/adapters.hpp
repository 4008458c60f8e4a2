// The three built-in resource managers.
#pragma once

#include "rm_adapters/common/entry_points.hpp"

namespace flextx::rm {

namespace postgres {
std::unique_ptr<Session> make_session(const std::string& url, const xa::Limits& limits);
}
namespace mysql {
std::unique_ptr<Session> make_session(const std::string& url, const xa::Limits& limits);
}
namespace sqlite {
std::unique_ptr<Session> make_session(const std::string& url, const xa::Limits& limits);
}

// Of their switches. Code that must link without an adapter knows it only by this.
inline constexpr std::string_view postgres_name = "flextx PostgreSQL";
inline constexpr std::string_view mysql_name = "flextx MySQL";
inline constexpr std::string_view sqlite_name = "flextx SQLite";

inline constexpr Adapter postgres_adapter{
    postgres_name,
    TMNOMIGRATE | TMUSEASYNC,
    sql::Dialect::Family::postgres,
    {.has_server = true, .times_statements = true, .tells_readers = true},
    postgres::make_session};
inline constexpr Adapter mysql_adapter{mysql_name,
                                       TMNOMIGRATE | TMUSEASYNC,
                                       sql::Dialect::Family::mysql,
                                       {.has_server = true, .starts_flights = true},
                                       mysql::make_session};
inline constexpr Adapter sqlite_adapter{sqlite_name,
                                        TMNOMIGRATE,
                                        sql::Dialect::Family::sqlite,
                                        {.single_writer = true, .tells_readers = true},
                                        sqlite::make_session};

}  // namespace flextx::rm
