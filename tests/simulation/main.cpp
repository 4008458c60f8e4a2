#include <getopt.h>

#include <charconv>
#include <cstdlib>
#include <ctime>
#include <iostream>

#include "tests/simulation/tree.hpp"
#include "tests/simulation/workload.hpp"

namespace flextx::test {
namespace {

constexpr const char* usage = R"(Usage: flextx_simulate [OPTION...]
Runs the coordinator, the log and recovery over simulated servers, disk and clock, once for each seed.
Every fifth seed runs three services with nested transactions.

  --seeds N        how many seeds to run (10000)
  --first N        the first of them (1)
  --seed N         run this one alone
  --trace          print every step; times are in microseconds
  --require-all    fail unless every fault and every path occurred
  --check-replay   run each seed three times, and fail unless the runs are the same
  --plant BUG      make the adapter take a primary's word, whatever its standby has, for one of:
                   prepare, commit, fate, one-phase. Or, with barrier, let it add to a table log behind a
                   barrier. Or, with helper, let it vote although its helper has gone. An invariant should
                   then break.

Exits with 0 if every invariant held, 1 if not, and 2 for bad usage.
)";

struct Options {
  std::uint64_t first = 1;
  std::uint64_t seeds = 10'000;
  bool trace = false;
  bool require_all = false;
  bool check_replay = false;
  Bug bug = Bug::none;
};

[[noreturn]] void refuse(const std::string& reason) {
  std::cerr << reason << "see flextx_simulate --help\n";
  std::exit(2);
}

std::uint64_t parse_number(std::string_view text) {
  std::uint64_t number = 0;
  const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
  if (error != std::errc{} || end != text.end() || number == 0)
    refuse("'" + std::string(text) + "' is not a positive number; ");
  return number;
}

Bug parse_bug(std::string_view name) {
  if (name == "prepare") return Bug::trusts_prepare;
  if (name == "commit") return Bug::trusts_commit;
  if (name == "fate") return Bug::trusts_fate;
  if (name == "one-phase") return Bug::trusts_one_phase;
  if (name == "barrier") return Bug::skips_barrier;
  if (name == "helper") return Bug::skips_helper;
  refuse("'" + std::string(name) + "' is not a bug that can be planted; ");
}

Options parse_options(int argc, char** argv) {
  constexpr auto known = std::to_array<option>({{"seeds", required_argument, nullptr, 'n'},
                                                {"first", required_argument, nullptr, 'f'},
                                                {"seed", required_argument, nullptr, 's'},
                                                {"trace", no_argument, nullptr, 't'},
                                                {"require-all", no_argument, nullptr, 'a'},
                                                {"check-replay", no_argument, nullptr, 'r'},
                                                {"plant", required_argument, nullptr, 'p'},
                                                {"help", no_argument, nullptr, 'h'},
                                                {}});
  Options options;
  for (int found = 0; (found = getopt_long(argc, argv, "", known.data(), nullptr)) != -1;) {
    switch (found) {
      case 'n': options.seeds = parse_number(optarg); break;
      case 's': options.seeds = 1; [[fallthrough]];
      case 'f': options.first = parse_number(optarg); break;
      case 't': options.trace = true; break;
      case 'a': options.require_all = true; break;
      case 'r': options.check_replay = true; break;
      case 'p': options.bug = parse_bug(optarg); break;
      case 'h': std::cout << usage; std::exit(0);
      default: refuse("");
    }
  }
  if (optind < argc) refuse("'" + std::string(argv[optind]) + "' is not an option; ");
  return options;
}

void complain(std::uint64_t seed, std::string_view complaint) {
  std::cout << "seed " << seed << ": " << complaint << "\nto see it: ./dev simulate --seed " << seed
            << " --trace\n"
            << std::flush;
}

bool simulate(std::uint64_t seed, Tally& tally, std::ostream* trace, Bug bug = Bug::none) {
  if (trace != nullptr) *trace << "seed " << seed << '\n';
  World world(seed, tally, trace);
  world.env.bug = bug;
  Invariants invariants(world);
  std::optional<Workload> flat;
  std::optional<Tree> tree;
  seed % 5 == 0 ? void(tree.emplace(world, invariants)) : void(flat.emplace(world, invariants));
  if (!world.env.run()) {
    complain(seed, invariants.violation().value_or("\"every call returns\" is broken"));
    std::_Exit(1);
  }
  if (invariants.violation()) complain(seed, *invariants.violation());
  return !invariants.violation();
}

bool replays(std::uint64_t seed) {
  std::array<Tally, 3> tallies{};
  std::array<std::ostringstream, 2> traces;
  Tally ignored{};
  const bool held = simulate(seed, tallies[0], &traces[0]) && simulate(~seed, ignored, nullptr) &&
                    simulate(seed, tallies[1], &traces[1]) && simulate(seed, tallies[2], nullptr);
  const bool same =
      traces[0].str() == traces[1].str() && tallies[0] == tallies[1] && tallies[0] == tallies[2];
  if (held && !same) complain(seed, "its runs differ");
  return held && same;
}

void print(const Tally& tally) {
  for (const bool faults : {true, false}) {
    std::cout << (faults ? "Faults injected\n" : "Paths reached\n");
    for (const EventKind& kind : event_kinds) {
      if ((kind.odds > 0) != faults) continue;
      std::cout << std::right << std::setw(12) << tally[index_of(kind.event)] << "  " << kind.name << '\n';
    }
  }
}

bool is_complete(const Tally& tally) {
  bool complete = true;
  for (const EventKind& kind : event_kinds) {
    if (tally[index_of(kind.event)] > 0) continue;
    std::cout << "never occurred: " << kind.name << '\n';
    complete = false;
  }
  return complete;
}

bool run(const Options& options) {
  Tally tally{};
  for (std::uint64_t done = 0; done < options.seeds; ++done) {
    const std::uint64_t seed = options.first + done;
    if (!simulate(seed, tally, options.trace ? &std::cout : nullptr, options.bug)) return false;
    if (options.check_replay && !replays(seed)) return false;
    if ((done + 1) % 100'000 == 0) std::cerr << done + 1 << " seeds\n";
  }
  print(tally);
  std::cout << "Every invariant held for seeds " << options.first << " to "
            << options.first + options.seeds - 1 << '\n'
            << std::flush;
  // Not with the rest, which is the same for the same seeds.
  std::cerr << "CPU time: " << static_cast<double>(std::clock()) / CLOCKS_PER_SEC << " s\n";
  return !options.require_all || is_complete(tally);
}

}  // namespace
}  // namespace flextx::test

int main(int argc, char** argv) { return flextx::test::run(flextx::test::parse_options(argc, argv)) ? 0 : 1; }
