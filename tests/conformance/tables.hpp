// Runs a table of XA results: every result, from every resource, among one to three, of every kind of switch.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "tests/conformance/stage.hpp"
#include "tests/support/catch.hpp"

namespace flextx::test {

using Results = std::vector<int>;

inline const Results xa_rb{100, 101, 102, 103, 104, 105, 106, 107};
// Every result that XA defines, and some that it does not.
inline const Results all_results{0,   3,   4,  5,  6,  7,  8,  9,  100, 101, 102, 103, 104, 105,
                                 106, 107, -2, -3, -4, -5, -6, -7, -8,  -9,  1,   108, -1};
// In a table's last row: the results that no other row has.
inline const Results the_rest;

inline Results operator+(Results results, int more) {
  results.push_back(more);
  return results;
}

template <class Row>
const Row& row_for(const std::vector<Row>& table, int result) {
  return *std::ranges::find_if(table, [&](const Row& row) {
    return row.results.empty() || std::ranges::count(row.results, result) > 0;
  });
}

// One cell: the subject is the resource that is to give the result.
struct Cell {
  Stage& stage;
  std::size_t subject;
  int result;

  std::vector<std::size_t> others() const {
    std::vector<std::size_t> all(stage.size());
    std::iota(all.begin(), all.end(), 0U);
    std::erase(all, subject);
    return all;
  }
};

// Calls check(cell, row), each time with new resources and a new log.
template <class Row, class Check>
void for_each_cell(const std::vector<Row>& table, const std::vector<std::size_t>& counts, Check check,
                   const std::vector<long>& kinds = switch_kinds) {
  for (const long kind : kinds) {
    for (const std::size_t count : counts) {
      for (std::size_t subject = 0; subject < count; ++subject) {
        for (const int result : all_results) {
          CAPTURE(kind, count, subject, result);
          Stage stage(std::vector(count, kind));
          check(Cell{stage, subject, result}, row_for(table, result));
        }
      }
    }
  }
}

}  // namespace flextx::test
