#include <boost/program_options.hpp>
#include <iostream>

#include "tests/bench/throughput.hpp"

int main(int argc, char** argv) try {
  namespace options = boost::program_options;
  int rounds = 0;
  double seconds = 0;
  options::options_description known("./dev bench");
  known.add_options()("help", "show this");
  known.add_options()("rounds", options::value(&rounds)->default_value(41), "rounds for each row");
  known.add_options()("seconds", options::value(&seconds)->default_value(0.25), "the length of a round");
  options::variables_map values;
  options::store(options::parse_command_line(argc, argv, known), values);
  options::notify(values);
  if (values.count("help") > 0 || rounds < 1 || seconds <= 0) {
    std::cout << known;
    return values.count("help") > 0 ? 0 : 2;
  }
  return flextx::bench::measure_throughput({rounds, std::chrono::duration<double>(seconds)}) ? 0 : 1;
} catch (const std::exception& error) {
  std::cerr << "bench: " << error.what() << '\n';
  return 2;
}
