name: self_paced
