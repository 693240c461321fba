// Runs a mibci decoder.pt with libtorch alone.
//
//     host decoder.pt CHANNELS < samples
//
// The input stands in for an amplifier: float64 volts, one sample of all channels after another.
// For each chunk it prints the guard's fault (0 is none), the probabilities, and after a bar any commands.

#include <torch/script.h>

#include <iostream>
#include <string>
#include <vector>

constexpr int64_t kChunkSamples = 25;

int main(int argc, char** argv) {
  if (argc != 3) {
    std::cerr << "Usage: host decoder.pt CHANNELS < samples\n";
    return 2;
  }
  const int64_t channels = std::stoll(argv[2]);
  torch::NoGradGuard no_gradients;
  torch::jit::Module decoder = torch::jit::load(argv[1]);
  const bool self_paced = decoder.find_method("commands").has_value();

  std::vector<double> buffer(kChunkSamples * channels);
  std::cout.precision(9);
  while (std::cin.read(reinterpret_cast<char*>(buffer.data()), buffer.size() * sizeof(double))) {
    // The decoder takes (channels, samples).
    const auto chunk = torch::from_blob(buffer.data(), {kChunkSamples, channels}, torch::kFloat64).t();
    const auto probabilities = decoder.forward({chunk}).toTensor();

    // Act on the probabilities only while the fault is 0. The commands heed it already.
    std::cout << decoder.run_method("fault").toInt();
    for (int64_t index = 0; index < probabilities.size(0); ++index) {
      std::cout << ' ' << probabilities[index].item<double>();
    }
    std::cout << " |";
    if (self_paced) {
      for (const int64_t command : decoder.run_method("commands").toIntVector()) std::cout << ' ' << command;
    }
    std::cout << '\n';
  }
}
