data {
  int N;
  vector[N] y;
}
parameters {
  real level;
  real<lower=0> sd;
  real<lower=0, upper=1> rho;
  vector[N] state;
}
model {
  level ~ normal(0, 5);
  sd ~ std_normal();
  rho ~ beta(20, 1.5);
  state[1] ~ normal(level, sd / sqrt(1 - square(rho)));
  state[2:N] ~ normal(level + rho * (state[1:N - 1] - level), sd);
  y ~ normal(0, exp(state / 2));
}
