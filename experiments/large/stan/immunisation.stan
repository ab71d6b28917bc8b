data {
  int N, K;
  matrix[N, K] x;
  array[N] int mother, village, y;
}
parameters {
  real level;
  vector[K] slopes;
  real<lower=0> mother_sd, village_sd;
  vector[max(mother)] mother_z;
  vector[max(village)] village_z;
}
model {
  level ~ normal(0, 5);
  slopes ~ normal(0, 2.5);
  mother_sd ~ std_normal();
  village_sd ~ std_normal();
  mother_z ~ std_normal();
  village_z ~ std_normal();
  y ~ bernoulli_logit_glm(x, level + mother_sd * mother_z[mother] + village_sd * village_z[village],
                          slopes);
}
