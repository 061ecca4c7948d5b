# A lab's own Linux machines. Each needs Python 3.11, rsync, and your SSH key.
# Fill in the addresses, the user and the key; docs/clusters.md has the steps.
cluster_name: tbsearch-lab
auth_mode: token

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11, 192.0.2.12]

auth:
  ssh_user: researcher
  ssh_private_key: ~/.ssh/id_ed25519  # It is copied to the head, which starts the workers.

# The project alone, so that data beside it never travels. Run ray up in the project's top folder.
file_mounts:
  ~/tbsearch-source/pyproject.toml: pyproject.toml
  ~/tbsearch-source/constraints.txt: constraints.txt
  ~/tbsearch-source/README.md: README.md
  ~/tbsearch-source/cluster: cluster
  ~/tbsearch-source/search_spaces: search_spaces
  ~/tbsearch-source/tbsearch: tbsearch
  ~/tbsearch-source/trainables: trainables
rsync_exclude: ["**/__pycache__"]

setup_commands:
  - bash ~/tbsearch-source/cluster/install.sh pretrained,export ~/.tbsearch/venv

# Cores and GPUs are detected. To lend fewer, add --num-cpus=N or --num-gpus=N to ray start.
head_start_ray_commands:
  - ray stop
  # The newer autoscaler counts the head as a worker, and would leave one machine unused.
  - >-
    RAY_enable_autoscaler_v2=0 ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
