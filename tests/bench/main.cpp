#include <boost/program_options.hpp>
#include <iostream>

#include "tests/bench/growth.hpp"
#include "tests/bench/plans.hpp"
#include "tests/bench/throughput.hpp"

int main(int argc, char** argv) try {
  namespace bench = flextx::bench;
  namespace options = boost::program_options;
  std::string what;
  int rounds = 0;
  double seconds = 0;
  std::int64_t commits = 0;
  options::options_description known("./dev bench [throughput | recovery | endurance | saga | plans]");
  auto add = known.add_options();
  add("help", "show this");
  add("measure", options::value(&what)->default_value("throughput"), "the same as the first argument");
  add("rounds", options::value(&rounds)->default_value(61), "throughput and saga: the rounds for each row");
  add("seconds", options::value(&seconds)->default_value(0.25), "throughput and saga: the length of a round");
  add("commits", options::value(&commits)->default_value(500'000), "endurance: how many to make");
  options::positional_options_description positional;
  positional.add("measure", 1);
  options::variables_map values;
  options::store(options::command_line_parser(argc, argv).options(known).positional(positional).run(),
                 values);
  options::notify(values);

  const bool help = values.count("help") > 0;
  if (!help && rounds > 0 && seconds > 0 && commits > 0) {
    if (what == "throughput")
      return bench::measure_throughput({rounds, std::chrono::duration<double>(seconds)}) ? 0 : 1;
    if (what == "saga") return bench::measure_saga({rounds, std::chrono::duration<double>(seconds)}) ? 0 : 1;
    if (what == "plans") return bench::measure_plans() ? 0 : 1;
    if (what == "recovery") return bench::measure_recovery() ? 0 : 1;
    if (what == "endurance") return bench::measure_endurance(commits) ? 0 : 1;
  }
  std::cout << known;
  return help ? 0 : 2;
} catch (const std::exception& error) {
  std::cerr << "bench: " << error.what() << '\n';
  return 2;
}
