// How much memory a program needs for many rows, and for one large value.
#include <sys/resource.h>

#include <flextx/flextx.hpp>
#include <iomanip>
#include <iostream>

#include "tests/bench/growth.hpp"
#include "tests/support/administration.hpp"
#include "tests/support/process.hpp"

namespace flextx::bench {
namespace {

using test::Engine;

constexpr std::size_t blob_megabytes = 200;

// In a process of its own, by how many megabytes the work raises the peak of resident memory.
double peak_growth(const test::Bank& bank, Engine engine, const std::function<void(Transaction&)>& work) {
  test::Process program([&] {
    Manager manager(bank.config());
    Transaction tx = manager.begin();
    tx.execute(to_string(engine), "SELECT 1");
    rusage before{};
    rusage after{};
    getrusage(RUSAGE_SELF, &before);
    work(tx);
    tx.commit();
    getrusage(RUSAGE_SELF, &after);
    bank.scratch().write("kilobytes", std::to_string(after.ru_maxrss - before.ru_maxrss));
    return 0;
  });
  if (program.wait() != 0)
    throw std::runtime_error("the work failed on " + to_string(engine) + ": " + program.errors());
  return std::stod(test::read_file(bank.scratch() / "kilobytes")) / 1024;
}

double growth_for_rows(const test::Bank& bank, Engine engine, std::int64_t rows) {
  return peak_growth(bank, engine, [&](Transaction& tx) {
    const std::string sql =
        "SELECT a.id, 'some text' FROM accounts a, accounts b, accounts c, accounts d LIMIT ";
    std::int64_t seen = 0;
    tx.stream(to_string(engine), sql + std::to_string(rows), {}, [&](const RowView&) { ++seen; });
    if (seen != rows) throw std::runtime_error("rows are missing");
  });
}

// As multiples of the blob's size, beside the application's own copy.
std::array<double, 3> copies_of_blob(test::Bank& bank, Engine engine) {
  const std::string name = to_string(engine);
  bank[engine].query(std::string("CREATE TABLE blobs (body ") +
                     (engine == Engine::postgres ? "bytea)" : "LONGBLOB)"));
  const auto check = [](const RowView& row) {
    if (row[0].blob().size() != blob_megabytes << 20U) throw std::runtime_error("the blob has another size");
  };
  const auto copies = [&](const std::function<void(Transaction&)>& work) {
    return (peak_growth(bank, engine, work) / blob_megabytes) - 1;
  };
  return {copies([&](Transaction& tx) {
            Parameters values;
            values.emplace("body", Blob(blob_megabytes << 20U, std::byte{0xA7}));
            tx.execute(name, "INSERT INTO blobs VALUES (:body)", values);
          }),
          copies([&](Transaction& tx) { check(tx.execute(name, "SELECT body FROM blobs").one()); }),
          copies([&](Transaction& tx) { tx.stream(name, "SELECT body FROM blobs", {}, check); })};
}

}  // namespace

bool measure_memory() {
  const test::Setting large_packets(Engine::mysql, "max_allowed_packet", "1073741824");
  test::Bank bank;
  bool is_met = true;
  std::cout << "          MB for rows streamed    copies of a 200 MB blob\n"
               "            10,000  10,000,000    written     read streamed\n"
            << std::fixed << std::setprecision(1);
  for (const Engine engine : test::all_engines) {
    const double few = growth_for_rows(bank, engine, 10'000);
    const double many = growth_for_rows(bank, engine, 10'000'000);
    const std::array<double, 3> copies = copies_of_blob(bank, engine);
    std::cout << std::setw(8) << engine << std::setw(10) << few << std::setw(12) << many << "  ";
    for (const double count : copies) std::cout << std::setw(9) << count;
    std::cout << '\n' << std::flush;
    is_met &= many < few + 1 && std::ranges::max(copies) < 2.1;
  }
  return is_met;
}

}  // namespace flextx::bench
