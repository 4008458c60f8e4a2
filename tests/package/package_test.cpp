// Programs outside the checkout, built in the three ways that docs/getting-started.md gives.
#include "tests/support/bank.hpp"
#include "tests/support/catch.hpp"
#include "tests/support/process.hpp"

namespace flextx::test {
namespace {

struct PackageFixture {
  PackageFixture() {
    bank.configure(Bank::resource("checking", bank[Engine::postgres].url()) +
                   Bank::resource("savings", bank[Engine::mysql].url()) +
                   Bank::resource("fees", bank[Engine::sqlite].url()));
    shell(R"(cp "$SOURCE"/examples/transfer.c* .)");
  }

  std::string shell(const std::string& script) const {
    const Variable source("SOURCE", FLEXTX_SOURCE_DIR);
    const Variable build("BUILD", FLEXTX_BUILD_DIR);
    const Variable cmake("CMAKE", FLEXTX_CMAKE);
    const Variable libdir("LIBDIR", FLEXTX_LIBDIR);
    const Ran ran = run({"sh", "-ec", "cd \"$0\"\n" + script, outside.path()});
    INFO(ran.output << ran.errors);
    REQUIRE(ran.status == 0);
    return ran.output;
  }

  void install() const { shell(R"("$CMAKE" --install "$BUILD" --prefix "$PWD/first"; mv first prefix)"); }

  void check_transfer(const std::string& program) const {
    const std::vector<std::int64_t> before = bank.balances();
    CHECK(shell(program) == "committed\n");
    CHECK(bank.balances() == std::vector{before[0] - 10, before[1] + 9, before[2] + 1});
  }

  Bank bank;
  Scratch outside;
};

TEST_CASE_METHOD(PackageFixture,
                 "a program builds and commits through pkg-config from a prefix that was moved") {
  install();
  shell(R"(flags=$(PKG_CONFIG_PATH="$PWD/prefix/$LIBDIR/pkgconfig" pkg-config --cflags --libs flextx)
           cc -std=c99 -Wall -Wextra -Werror transfer.c $flags -o in_c
           c++ -std=c++20 -Wall -Wextra -Werror transfer.cpp $flags -o in_cpp
           prefix/bin/flextx recover)");
  check_transfer("./in_c");
  check_transfer("./in_cpp");
}

TEST_CASE_METHOD(PackageFixture, "a program builds and commits through find_package") {
  const auto [language, source] =
      GENERATE(table<std::string, std::string>({{"C", "transfer.c"}, {"CXX", "transfer.cpp"}}));
  install();
  outside.write("CMakeLists.txt", "cmake_minimum_required(VERSION 3.25)\nproject(app " + language +
                                      ")\nfind_package(flextx REQUIRED)\n" + "add_executable(app " + source +
                                      ")\ntarget_link_libraries(app flextx::flextx)\n");
  shell(R"("$CMAKE" -B out -G Ninja -DCMAKE_PREFIX_PATH="$PWD/prefix"; "$CMAKE" --build out)");
  check_transfer("out/app");
}

TEST_CASE_METHOD(PackageFixture, "a program for PostgreSQL and SQLite needs nothing of MySQL") {
  install();
  bank.configure(Bank::resource("checking", bank[Engine::postgres].url()) +
                 Bank::resource("savings", bank[Engine::sqlite].url()));
  outside.write("app.cpp", R"cpp(#include <flextx/postgres.h>
#include <flextx/sqlite.h>
#if __has_include(<mysql.h>)
#error "MySQL's headers are on the path"
#endif
                                 int main() {
                                   flextx::Manager().transact([](flextx::Transaction& tx) {
                                     PQclear(PQexec(tx.postgres("checking"),
                                                    "UPDATE accounts SET balance = balance - 1"));
                                     tx.execute("savings", "UPDATE accounts SET balance = balance + 1");
                                   });
                                 }
  )cpp");
  outside.write("CMakeLists.txt", R"(cmake_minimum_required(VERSION 3.25)
project(app CXX)
find_package(flextx REQUIRED COMPONENTS postgres sqlite)
add_executable(app app.cpp)
target_link_libraries(app flextx::postgres flextx::sqlite)
)");
  const std::string linked = shell(R"(rm prefix/$LIBDIR/libflextx.so* prefix/$LIBDIR/libflextx-mysql.so*
      "$CMAKE" -B out -G Ninja -DCMAKE_PREFIX_PATH="$PWD/prefix" >&2; "$CMAKE" --build out >&2
      export PKG_CONFIG_PATH="$PWD/prefix/$LIBDIR/pkgconfig"
      c++ -std=c++20 app.cpp $(pkg-config --cflags --libs flextx-postgres flextx-sqlite) -o app
      ./app; out/app; ldd app out/app prefix/$LIBDIR/libflextx-*.so)");
  CHECK_THAT(linked, has("libpq") && !has("libmariadb") && !has("libmysqlclient"));
  CHECK(bank.balances() == std::vector<std::int64_t>{98, 100, 102});

  bank.configure(Bank::resource("savings", bank[Engine::mysql].url()));
  CHECK_THAT(shell("./app 2>&1 || true"), has("libflextx-mysql"));
}

TEST_CASE_METHOD(PackageFixture, "the order service builds against an installed flextx") {
  install();
  CHECK_THAT(
      shell(
          R"("$CMAKE" -S prefix/share/doc/flextx/examples/orders -B out -G Ninja -DCMAKE_PREFIX_PATH="$PWD/prefix"
                      "$CMAKE" --build out; ldd out/orders)"),
      has("prefix/") && has("libflextx-core") && !has("libsqlite3"));
}

TEST_CASE_METHOD(PackageFixture, "a C++17 program that links the C API's target stays C++17") {
  install();
  outside.write("app.cpp", "static_assert(__cplusplus == 201703L);\n#include \"transfer.c\"\n");
  outside.write("CMakeLists.txt", R"(cmake_minimum_required(VERSION 3.25)
project(app CXX)
set(CMAKE_CXX_STANDARD 17)
find_package(flextx REQUIRED)
add_executable(app app.cpp)
target_link_libraries(app flextx::c)
)");
  shell(R"("$CMAKE" -B out -G Ninja -DCMAKE_PREFIX_PATH="$PWD/prefix"; "$CMAKE" --build out)");
  check_transfer("out/app");
}

TEST_CASE_METHOD(PackageFixture, "a program builds and commits through FetchContent from a git URL") {
  // A repository of the files as they are now, committed or not.
  shell(R"(git init -q -b main origin
           (cd "$SOURCE" && cp -r CMakeLists.txt cmake base sql xa rm_adapters tm tx_api cli "$OLDPWD/origin")
           git -C origin add .
           git -C origin -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false commit -qm flextx)");
  outside.write("CMakeLists.txt", R"(cmake_minimum_required(VERSION 3.25)
project(app C)
include(FetchContent)
FetchContent_Declare(flextx GIT_REPOSITORY file://${CMAKE_SOURCE_DIR}/origin GIT_TAG main)
FetchContent_MakeAvailable(flextx)
add_executable(app transfer.c)
target_link_libraries(app flextx::flextx)
)");
  shell(R"(export CCACHE_BASEDIR="$PWD"
           "$CMAKE" -B out -G Ninja -DCMAKE_CXX_COMPILER_LAUNCHER=$(command -v ccache)
           "$CMAKE" --build out --target app)");
  check_transfer("out/app");

  // Most of that build serves for one without MySQL as well.
  outside.write("transfer.c",
                "#include <flextx/flextx.h>\n#include <stdio.h>\nint main(void) { tx_open(); "
                "puts(flextx_last_error()); }");
  const std::string without_mysql = shell(R"(export CCACHE_BASEDIR="$PWD"
      "$CMAKE" -B out -DFLEXTX_WITH_MYSQL=OFF >&2; "$CMAKE" --build out --target app >&2; ldd out/app; out/app)");
  CHECK_THAT(without_mysql, has("libpq") && !has("libmariadb") && !has("libmysqlclient"));
  CHECK_THAT(without_mysql, has("savings: its adapter cannot be loaded"));
}

TEST_CASE_METHOD(PackageFixture, "the library exports the public API and nothing else") {
  install();
  // A release adds to that list, and never takes from it.
  CHECK(
      shell(
          R"(nm -DC --defined-only prefix/$LIBDIR/libflextx.so | cut -c20- | "$SOURCE"/tests/package/shorten |
                 diff "$SOURCE"/tests/fixtures/exports.txt - || true)")
          .empty());
}

TEST_CASE_METHOD(PackageFixture, "the example of a plan in C++ books once however often it is run") {
  CHECK(shell(R"(cp "$SOURCE"/examples/plans/* . && sqlite3 airline.db <schema.sql
                 for run in 1 2; do "$BUILD"/examples/plan_cpp; done)") ==
        "charging 250\nbooked\nbooked, earlier\n");
}

TEST_CASE("the demo commits and rolls back and recovers and runs a plan") {
  const Ran ran = run({FLEXTX_SOURCE_DIR "/examples/demo.sh", FLEXTX_BUILD_DIR});
  CHECK(ran.status == 0);
  CHECK_THAT(ran.output, has("checking:   50   savings:  130") && has("checking:   50   savings:  150"));
  CHECK_THAT(ran.output, has("airline has: united\n   cars has: hertz\n   hotels has: sheraton\n"));
}

}  // namespace
}  // namespace flextx::test
