functions {
  // Each row's effect from its group's correlated level and slope.
  vector lines(array[] vector z, vector sd, real link, array[] int group, vector year) {
    real rho = 2 * link - 1;
    vector[rows(z[1])] level = sd[1] * z[1];
    vector[rows(z[1])] slope = sd[2] * (rho * z[1] + sqrt(1 - square(rho)) * z[2]);
    return level[group] + slope[group] .* year;
  }
}
data {
  int N;
  array[N] int child, school;
  vector[N] year, y;
}
transformed data {
  int children = max(child);
  int schools = max(school);
}
parameters {
  vector[2] line;
  vector<lower=0>[2] child_sd, school_sd;
  real<lower=0, upper=1> child_link, school_link;
  real<lower=0> noise;
  array[2] vector[children] child_z;
  array[2] vector[schools] school_z;
}
model {
  line ~ normal(0, 5);
  child_sd ~ std_normal();
  school_sd ~ std_normal();
  child_link ~ beta(2, 2);
  school_link ~ beta(2, 2);
  noise ~ std_normal();
  for (k in 1:2) {
    child_z[k] ~ std_normal();
    school_z[k] ~ std_normal();
  }
  y ~ normal(line[1] + line[2] * year + lines(child_z, child_sd, child_link, child, year)
             + lines(school_z, school_sd, school_link, school, year), noise);
}
